"""The upper two of three levels as one leader, over the lowest."""

from dataclasses import dataclass, replace

from jaxbilevel._model.players import Tree, merged


@dataclass(frozen=True)
class JointLeader:
    """Gives the leader the middle player's variables and constraints.

    That relaxes the model, since the middle player's choice need no longer be its best.

    Attributes:
        has_middle_objective: The joint leader takes that player's objective, and not the leader's.
    """

    has_middle_objective: bool = False

    def applies(self, tree: Tree) -> bool:
        return tree.middle is not None

    def apply(self, tree: Tree) -> Tree:
        middle = tree.middle
        assert middle
        owner = middle if self.has_middle_objective else tree.root
        joint = merged([tree.root, middle], [owner.objective])
        return tree.with_root(replace(joint, sign=owner.sign, below=middle.below))
