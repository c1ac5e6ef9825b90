"""BOLIB's linear problems."""

from jaxbilevel._model.problem import Level, Problem
from jaxbilevel.bolib.parts import NONNEGATIVE, UNIT, Function, affine, rows


def _pentagon() -> Function:
    return affine(
        [[-1], [1], [2], [1], [-1]], [[-2], [-2], [-1], [2], [2]], [10, -6, -21, -38, -18]
    )


def _quadrilateral(last: float) -> Function:
    return affine([[-1], [-0.25], [1], [1]], [[-0.5], [1], [0.5], [-2]], [2, -2, -8, last])


def AnandalinghamWhite1990() -> Problem:
    return Problem(
        leader=Level(affine([-1], [-3]), bounds=NONNEGATIVE),
        follower=Level(affine([-1], [3]), ineq=_pentagon(), bounds=NONNEGATIVE),
    )


def Bard1984a() -> Problem:
    return Problem(
        leader=Level(affine([1], [1]), bounds=NONNEGATIVE),
        follower=Level(affine([-5], [-1]), ineq=_quadrilateral(-4), bounds=NONNEGATIVE),
    )


def Bard1984b() -> Problem:
    return Problem(
        leader=Level(affine([-5], [-1]), bounds=NONNEGATIVE),
        follower=Level(lambda x, y: y[0], ineq=_quadrilateral(-4), bounds=NONNEGATIVE),
    )


def Bard1991Ex2() -> Problem:
    return Problem(
        leader=Level(affine([-1], [10, -1]), bounds=NONNEGATIVE),
        follower=Level(
            lambda x, y: -y.sum(),
            ineq=lambda x, y: rows(x[0] + y - 1, y.sum() - 1),
            bounds=NONNEGATIVE,
        ),
    )


def BardFalk1982Ex2() -> Problem:
    return Problem(
        leader=Level(affine([-2, 1], [0.5, 0]), bounds=NONNEGATIVE),
        follower=Level(
            affine([1, 1], [-4, 1]),
            ineq=affine([[-2, 0], [1, -3], [1, 1]], [[1, -1], [0, 1], [0, 0]], [2.5, -2, -2]),
            bounds=NONNEGATIVE,
        ),
    )


def BenAyedBlair1990a() -> Problem:
    return Problem(
        leader=Level(affine([-1.5], [-6, -1]), bounds=UNIT),
        follower=Level(
            affine(None, [-1, -5]),
            ineq=affine([[1], [2]], [[3, 1], [1, 3]], -5),
            bounds=NONNEGATIVE,
        ),
    )


def BenAyedBlair1990b() -> Problem:
    return Problem(
        leader=Level(affine([-1], [-1]), bounds=NONNEGATIVE),
        follower=Level(
            lambda x, y: y[0],
            ineq=affine([[-4], [1], [3]], [[-3], [2], [1]], [19, -11, -13]),
            bounds=NONNEGATIVE,
        ),
    )


def BialasKarwan1984a() -> Problem:
    return Problem(
        leader=Level(lambda x, y: -x[0] - y[1], bounds=NONNEGATIVE),
        follower=Level(
            lambda x, y: -y[1],
            ineq=affine(
                [[1], [-1], [-1], [1]], [[1, 1], [-1, 1], [1, 1], [-1, 1]], [-3, 1, -1, -1]
            ),
            bounds=(0, [None, 0.5]),
        ),
    )


def BialasKarwan1984b() -> Problem:
    return Problem(
        leader=Level(lambda x, y: -y[0], bounds=NONNEGATIVE),
        follower=Level(lambda x, y: y[0], ineq=_pentagon(), bounds=NONNEGATIVE),
    )


def CandlerTownsley1982() -> Problem:
    return Problem(
        leader=Level(affine([-8, -4], [4, -40, -4]), bounds=NONNEGATIVE),
        follower=Level(
            affine([1, 2], [1, 1, 2]),
            ineq=affine([[0, 0], [2, 0], [0, 2]], [[-1, 1, 1], [-1, 2, -0.5], [2, -1, -0.5]], -1),
            bounds=NONNEGATIVE,
        ),
    )


def ClarkWesterberg1988() -> Problem:
    return Problem(
        leader=Level(affine([1], [-4])),
        follower=Level(
            lambda x, y: y[0], ineq=affine([[-2], [2], [2]], [[1], [5], [-3]], [0, -108, 4])
        ),
    )


def ClarkWesterberg1990b() -> Problem:
    return Problem(
        leader=Level(affine([-1], [-3, 2]), bounds=(0, 8)),
        follower=Level(
            lambda x, y: -y[0],
            ineq=affine([[-2], [8], [-2]], [[1, 4], [3, -2], [1, -3]], [-16, -48, 12]),
            bounds=([0, None], [4, None]),
        ),
    )


def GlackinEtal2009() -> Problem:
    return Problem(
        leader=Level(affine([-2, 4], [3]), ineq=lambda x, y: x[0] - x[1] + 1, bounds=NONNEGATIVE),
        follower=Level(
            lambda x, y: -y[0],
            ineq=affine([[1, 1], [2, 2]], [[1], [1]], [-4, -6]),
            bounds=NONNEGATIVE,
        ),
    )


def HaurieSavardWhite1990() -> Problem:
    return Problem(
        leader=Level(affine([1], [5])),
        follower=Level(
            lambda x, y: -y[0],
            ineq=affine([[-3], [3], [2], [-1]], [[2], [4], [-5], [-1]], [-6, -48, -9, 8]),
        ),
    )


def HuHuangZhang2009() -> Problem:
    return Problem(
        leader=Level(affine([-4], [-1, -1]), bounds=NONNEGATIVE),
        follower=Level(
            affine([-1], [-3, 0]),
            ineq=affine([[1], [1], [0]], [[1, 1], [0, 1], [1, 1]], [-25 / 9, -2, -8 / 9]),
            bounds=NONNEGATIVE,
        ),
    )


def LanWenShihLee2007() -> Problem:
    return Problem(
        leader=Level(affine([2], [-11]), bounds=NONNEGATIVE),
        follower=Level(
            affine([1], [3]),
            ineq=affine(
                [[1], [2], [3], [1], [-4], [-1]],
                [[-2], [-1], [4], [7], [5], [-4]],
                [-4, -24, -96, -126, -65, 8],
            ),
            bounds=NONNEGATIVE,
        ),
    )


def LiuHart1994() -> Problem:
    return Problem(
        leader=Level(affine([-1], [-3]), bounds=NONNEGATIVE),
        follower=Level(
            lambda x, y: y[0],
            ineq=affine([[-1], [1], [4]], [[1], [2], [-1]], [-3, -12, -12]),
            bounds=NONNEGATIVE,
        ),
    )


def MershaDempe2006Ex1() -> Problem:
    return Problem(
        leader=Level(affine([1], [-8]), bounds=NONNEGATIVE),
        follower=Level(
            lambda x, y: y[0],
            ineq=affine([[5], [-1], [-7], [1]], [[-2], [-2], [3], [1]], [-33, 9, -5, -15]),
            bounds=NONNEGATIVE,
        ),
    )


def MershaDempe2006Ex2() -> Problem:
    return Problem(
        leader=Level(affine([-1], [-2]), ineq=affine([[-2], [1]], [[3], [1]], [-12, -14])),
        follower=Level(lambda x, y: -y[0], ineq=affine([[-3], [3]], [[1], [1]], [3, -30])),
    )


def TuyEtal1993() -> Problem:
    return Problem(
        leader=Level(affine([-2, 1], [0.5, 0]), ineq=lambda x, y: x.sum() - 2, bounds=NONNEGATIVE),
        follower=Level(
            affine(None, [-4, 1]),
            ineq=affine([[-2, 0], [1, -3]], [[1, -1], [0, 1]], [2.5, -2]),
            bounds=NONNEGATIVE,
        ),
    )


def TuyEtal1994() -> Problem:
    return Problem(
        leader=Level(
            affine([3, 2], [1, 1]), ineq=lambda x, y: x.sum() + y.sum() - 4, bounds=NONNEGATIVE
        ),
        follower=Level(
            affine(None, [4, 1]), ineq=affine([-3, -5], [-6, -2], 15), bounds=NONNEGATIVE
        ),
    )


def TuyEtal2007Ex3() -> Problem:
    return Problem(
        leader=Level(
            affine([12, -1, -12, 13, 0, 2, 0, -5, 6, -11], [-5, -6, -4, -7, 0, 0]),
            ineq=affine(
                [[-2, -3, 14, -2, -9, 2, 1, -4, 0, 2], [1, -7, 13, 0, -15, 2, -8, -4, 4, -7]],
                [[-3, 9, -2, -8, 1, -8], [-6, -2, 6, 2, 8, -4]],
                [-30, 134],
            ),
            bounds=NONNEGATIVE,
        ),
        follower=Level(
            affine(None, [3, -2, -3, -3, 1, 6]),
            ineq=affine(
                [
                    [-5, 7, 4, -2, 3, -9, 9, -1, -3, 11],
                    [6, -5, -3, -2, 8, 5, 8, -3, 7, 3],
                    [-6, -4, 2, 0, -2, 3, -3, 2, 2, 4],
                    [5, 6, 0, -4, 3, -8, 1, 0, 2, -3],
                    [11, -11, 4, 5, -10, -6, 14, -7, -11, -3],
                    [9, -12, -4, -10, 2, 8, 5, -11, -4, 1],
                    [7, -2, -6, 0, -11, 1, -2, -2, -1, -2],
                ],
                [
                    [10, -9, -6, 4, 6, -3],
                    [-5, -7, 1, 1, -6, 4],
                    [10, 5, 6, -4, 3, -1],
                    [-4, -3, -4, -4, 1, 1],
                    [-10, -7, 7, 7, 2, 7],
                    [2, -5, 10, 1, 4, 5],
                    [-5, -5, -6, -5, 1, -12],
                ],
                [-83, -92, -168, 96, 133, -89, 192],
            ),
            bounds=NONNEGATIVE,
        ),
    )


def VisweswaranEtal1996() -> Problem:
    return Problem(
        leader=Level(affine([1], [1]), bounds=NONNEGATIVE),
        follower=Level(affine([-5], [-1]), ineq=_quadrilateral(-2), bounds=NONNEGATIVE),
    )


def WangJiaoLi2005() -> Problem:
    return Problem(
        leader=Level(affine([-100], [-1000, 0]), bounds=UNIT),
        follower=Level(lambda x, y: -y.sum(), ineq=affine([[1], [0]], [[1, -1], [1, 1]], -1)),
    )
