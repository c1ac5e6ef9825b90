"""Let a lone follower's whole numbers take any value."""

from dataclasses import dataclass, replace

from jaxbilevel._model.flatten import analysed
from jaxbilevel._model.players import Tree


@dataclass(frozen=True)
class Relaxation:
    """It changes the flat form alone, as nothing moves to another place or player."""

    def applies(self, tree: Tree) -> bool:
        return bool(tree.flat and tree.flat.structure.integer_y)

    def apply(self, tree: Tree) -> Tree:
        assert tree.flat
        structure = replace(tree.flat.structure, integer_y=())
        return replace(tree, flat=analysed(replace(tree.flat, structure=structure)))
