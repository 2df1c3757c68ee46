"""Users' classes get the catalogue's routes, and what they override is never bypassed."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import hilbert as hb
from hilbert import calculus

from .helpers import assert_close, both_speeds, every_method, nearest, normal, positive_definite

N = 2400
DIFFERENCES = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(N - 1, N), format="csr")
SIGNAL, MASSES = np.random.default_rng(3).uniform(0.5, 3, (2, N))


class Shown(hb.LinearOperator):
    def __init__(self, matrix):
        super().__init__(matrix.shape)
        self._matrix = matrix

    def _matvec(self, x):
        return self._matrix @ x

    def _rmatvec(self, y):
        return self._matrix.T @ y

    def as_matrix(self):
        return self._matrix


class Metric(hb.Space):
    def __init__(self, M):
        self._matrix = M

    def inner(self, x, y):
        return np.vdot(x, self._matrix @ y).real

    def as_matrix(self):
        return self._matrix


class Hyperplane(hb.Projector):
    is_affine = True

    def __init__(self, a, b):
        self.a, self.b = np.array(a, float), b

    def project(self, x):
        return x + (self.b - self.a @ x) / (self.a @ self.a) * self.a


class Flattened(hb.Kernel):
    """The kernel of (1, 0, 0), less the third axis."""

    def project(self, x):
        return super().project(x) * [1, 1, 0]


def test_a_shown_matrix_is_factored_stacked_and_kept_through_algebra():
    A = Shown(DIFFERENCES)
    halves = [hb.Kernel(Shown(DIFFERENCES[i::2])) for i in range(2)]
    for sets in [hb.Kernel(A)], [hb.Kernel(hb.vstack([2 * A, A]))], halves:
        result = hb.project(SIGNAL, sets)
        assert (result.method, result.iterations) == ("stacked-factor", 1)
        assert_allclose(result.x, SIGNAL.mean())


def test_the_catalogue_shows_copies_of_its_matrices():
    A, space = hb.aslinearoperator([[1.0, 2]]), hb.Gram([[2.0, 1], [1, 2]])
    A.as_matrix()[:] = space.as_matrix()[:] = 0
    assert_allclose(A.H.as_matrix(), [[1], [2]])
    assert_allclose(space.as_matrix(), [[2, 1], [1, 2]])
    assert_allclose(hb.Weighted([3, 4]).as_matrix().toarray(), np.diag([3, 4]))
    assert hb.aslinearoperator(sp.linalg.aslinearoperator(np.eye(2)) * 2).as_matrix() is None


def test_a_matrix_that_is_not_the_operators():
    class Mirrored(Shown):
        def _matvec(self, x):
            return super()._matvec(x[::-1])

        def _rmatvec(self, y):
            return super()._rmatvec(y)[::-1]

    class Mistaken(Mirrored):
        as_matrix = Shown.as_matrix

    assert_allclose(hb.Kernel(Mirrored(np.eye(1, 2))).project([3, 4]), [3, 0], atol=1e-12)
    with pytest.raises(ValueError, match="as_matrix of Mistaken"):
        hb.Kernel(Mistaken(np.eye(1, 2))).project([3, 4])


def test_a_shown_metric_is_factored_and_takes_a_box():
    lumped = Metric(sp.diags_array(MASSES))
    full = Metric(sp.diags_array([1, MASSES + 2, 1], offsets=[-1, 0, 1], shape=(N, N), dtype=float))
    for space in lumped, full:
        result, mass = hb.project(SIGNAL, [hb.Kernel(DIFFERENCES, space=space)]), space.as_matrix()
        assert (result.method, result.iterations) == ("stacked-factor", 1)
        assert_allclose(result.x, (mass @ SIGNAL).sum() / mass.sum())
    assert_allclose(hb.L1(space=lumped).resolve(SIGNAL), (SIGNAL - 1 / MASSES).clip(0))
    x = hb.Box(0, 1, space=full).project(SIGNAL)
    assert_allclose(x, (x - full.as_matrix() @ (x - SIGNAL)).clip(0, 1), atol=1e-8)


def test_a_metric_that_is_not_the_inner_products():
    class Mistaken(Metric):
        def as_matrix(self):
            return np.eye(2)

    with pytest.raises(ValueError, match="as_matrix of Mistaken"):
        hb.Kernel([1, 1], space=Mistaken(np.diag([1.0, 2]))).project([1, 0])


PARENTS = [(hb.Euclidean, ()), (hb.Weighted, (2,)), (hb.Weighted, ([1, 2, 3],))]
PARENTS += [(hb.Gram, (np.eye(3) + 1,)), (Metric, (np.eye(3),))]


@every_method
@pytest.mark.parametrize(("parent", "arguments"), PARENTS)
def test_an_overridden_inner_product_is_the_one_in_use(method, parent, arguments, rng):
    M, A, x0 = positive_definite(rng, 3), normal(rng, (2, 3)), normal(rng, 3)

    class Other(parent):
        def inner(self, x, y):
            return np.vdot(x, M @ y).real

    space = Other(*arguments)
    sets = [
        hb.Kernel(A[0], space=space),
        hb.Range(np.linalg.solve(M, A[1]), space=space).complement(),
    ]
    assert_close(hb.project(x0, sets, method=method).x, nearest(x0, A, M=M))
    assert_allclose(hb.aslinearoperator(A, space).H @ np.eye(2), np.linalg.solve(M, A.T))


@pytest.mark.parametrize(("parent", "arguments"), PARENTS)
def test_an_overridden_diagonal_inner_product_takes_norms_and_boxes(parent, arguments):
    class Other(parent):
        def inner(self, x, y):
            return np.vdot(x, [1, 2, 4] * y).real

    assert_allclose(hb.L1(space=Other(*arguments)).resolve([3, 3, 3]), [2, 2.5, 2.75])


def test_an_inner_product_that_only_watches_keeps_its_parents_metric():
    class Logged(hb.Weighted):
        def inner(self, x, y):
            return super().inner(x, y)

    result = hb.project(SIGNAL, [hb.Kernel(DIFFERENCES, space=Logged(MASSES))])
    assert result.method == "stacked-factor"
    assert_allclose(result.x, np.average(SIGNAL, weights=MASSES))


@every_method
@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
def test_an_affine_projector_gets_the_krylov_routes(method, scale):
    planes = [Hyperplane([1, 0, 0], scale), calculus.translate(Hyperplane([1, 0.01, 0], 0), scale)]
    result = hb.project(scale * np.array([4, -2, 6]), planes, method=method)
    assert result.method == ("sweep-cg" if method == "auto" else f"{method}+gmres")
    assert_close(result.x, scale * np.array([1, 1, 6]), 1e-7)


def test_an_affine_projector_may_change_between_points():
    plane = Hyperplane([1, 1], 1)
    both = hb.Intersection([plane, hb.Kernel([1, -1])])
    for plane.b in 1, 40:
        assert_allclose(both.project([3, 0]), plane.b / 2)


def test_false_hooks_are_found():
    class Orthant(hb.Projector):
        is_affine = True

        def project(self, x):
            return x.clip(0)

    class Centred(hb.Projector):
        is_entrywise = True

        def project(self, x):
            return x - x.mean()

    with pytest.raises(ValueError, match=r"sets\[0\].*is_affine"):
        hb.project(SIGNAL[:9], [Orthant(), hb.Kernel(np.ones(9))])
    for operator, hook in (Orthant(), "is_affine"), (Centred(), "is_entrywise"):
        with pytest.raises(hb.testing.CheckFailed, match=hook):
            hb.testing.check_resolvent(operator)


def test_hooks_follow_the_calculus_and_end_at_an_override():
    class Tighter(hb.Box):
        def project(self, x):
            return hb.Ball().project(super().project(x))

    kernel, flattened = hb.Kernel([1, 0, 0]), Flattened([1, 0, 0])
    affine = [kernel.translate(1), hb.Intersection([kernel]), calculus.product([kernel, kernel])]
    others = [flattened, flattened.translate(1), hb.Intersection([flattened]), hb.Ball()]
    assert [C.is_affine for C in affine + others] == [True] * 3 + [False] * 4
    entrywise = [hb.Box(), calculus.inverse(calculus.scale(hb.L1(), 2))]
    others = [Tighter(0), calculus.translate(Tighter(0), 1), hb.L21()]
    assert [A.is_entrywise for A in entrywise + others] == [True] * 2 + [False] * 3


@pytest.mark.parametrize("on_instance", [False, True])
def test_an_overridden_projector_is_used_everywhere(on_instance):
    line, x = Flattened([1, 0, 0]), np.array([5.0, 6, 7])
    if on_instance:
        line = hb.Kernel([1, 0, 0])
        line.project = lambda x: x * [0, 1, 0]
    for moved in line.translate(1), calculus.translate(line, 1):
        assert_allclose(hb.project(x, [moved]).x, [1, 6, 1])
    assert_allclose(line.complement().project(x), [5, 0, 7])
    assert_allclose(line.complement().complement().project(x), [0, 6, 0])
    for other in hb.Kernel([0, 0, 0]), hb.Intersection([line, hb.Kernel([2, 0, 0])]):
        assert_close(hb.project(x, [line, other]).x, [0, 6, 0], 1e-7)


def test_overrides_of_a_range_and_an_intersection():
    class Shorter(hb.Range):
        def project(self, x):
            return super().project(x) * [1, 0, 0]

    class Positive(hb.Intersection):
        def project(self, x):
            return super().project(x).clip(0)

    assert_allclose(Shorter(np.eye(3, 2)).complement().project([1, 2, 3]), [0, 2, 3])
    sets = [Positive([hb.Kernel([1, 0, 0])]), hb.Kernel([0, 1, 0])]
    assert_allclose(hb.project([1, 2, -3], sets).x, 0, atol=1e-7)
    with pytest.raises(ValueError, match="only a subspace has a complement"):
        type("Ray", (hb.Range,), {"project": lambda _, x: x.clip(0)})(
            np.eye(9)
        ).complement().project(SIGNAL[:9])


def test_a_forward_term_honours_an_overridden_resolvent():
    class Doubled(hb.Quadratic):
        def resolve(self, x, step=1.0):
            return super().resolve(x, 2 * step)

    terms = [hb.Forward(Doubled(np.eye(2), [-1, -3])), hb.L1(1)]
    assert_close(hb.find_zero(terms, [0, 0]).x, [0.5, 2.5], 1e-7)


def cluttered(parent):
    """A subclass that uses the private names that come to mind first."""
    words = "weights size cache shape bind forward backward complex affine matrix lower A lift"
    words += " shadow labels noise check limits gap total rng product point base terms"

    class Cluttered(parent):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            vars(self).update({f"_{word}": "mine" for word in words.split()})

    return Cluttered


def test_private_names_of_a_subclass_are_its_own():
    class Own(hb.Space):
        def inner(self, x, y):
            return np.vdot(x, [1, 4] * y).real

    class Sum(hb.LinearOperator):
        def _matvec(self, x):
            return x[:1] - x[1:]

        def _rmatvec(self, y):
            return np.r_[y, -y]

    spaces = cluttered(Own)(), cluttered(hb.Weighted)([1, 4]), cluttered(hb.Gram)(np.diag([1, 4]))
    for space, scheme in zip(spaces, [hb.Ryu, hb.Campoy, hb.GraphDouglasRachford], strict=True):
        sets = [
            cluttered(hb.Kernel)(cluttered(Sum)((1, 2)), space=space),
            cluttered(hb.Box)(0, 9, space=space),
        ]
        assert_close(hb.project([1, 0], sets, method=cluttered(scheme)).x, [0.2, 0.2], 1e-7)


class Sweep(hb.Scheme):
    name, relaxation = "sweep", 0.5

    def evaluate(self, z, J, step):
        x = z[0].copy()
        for resolve in J:
            x = resolve(x, step)
        return [z[0]], (x - z[0])[np.newaxis]

    def lift_weights(self):
        return np.ones(1)


@both_speeds
def test_a_users_scheme_converges_only_where_its_resolvents_agree(accelerate):
    solve = partial(hb.find_zero, method=Sweep, accelerate=accelerate, strict=False)
    parallel = [hb.AffineSet([1, 1], 0), hb.AffineSet([1, 1], 1)]
    for sets in [hb.Box(0, 1), hb.Box(2, 3)], parallel:
        assert solve(sets, [0.0, 0]).status == "infeasible"
    assert not solve([hb.Box(0, 1).resolve, hb.Box(2, 3).resolve], [0.0]).converged
    assert not solve([hb.Quadratic([[1]], 1), hb.Quadratic([[2]], -9)], [0.0], step=1).converged
    found = solve([hb.Box(0, 2), hb.Box(2, 3)], [0.0])
    assert found.converged
    assert_allclose(found.x, 2)


@both_speeds
@pytest.mark.parametrize("step", [0.07, 1.0])
def test_a_scheme_keeps_its_own_step(accelerate, step):
    terms = [hb.Quadratic(50 * np.eye(2), [1, -1]), hb.Box(0, 2)]
    solve = partial(hb.find_zero, terms, [1, 1], method=partial(hb.Ryu, step=step))
    assert solve(accelerate=accelerate).step == step
    assert solve(accelerate=accelerate, step=0.5).step == 0.5


def test_a_solver_does_not_change_a_scheme_and_follows_its_order():
    made = []

    def backwards(operators):
        made.append(hb.Ryu(operators[::-1]))
        return made[0]

    terms = [hb.Quadratic(50 * np.eye(2), [1, -1]), hb.Box(0, 2), hb.L1(0.5)]
    assert hb.find_zero(terms, [1, 1], method=backwards).step != 1
    assert (made[0].step, made[0].operators) == (1, terms[::-1])
    options = {"accelerate": False, "max_iterations": 3, "strict": False}
    ours = hb.find_zero(terms, [1, 1], method=backwards, **options)
    assert_allclose(ours.z, hb.find_zero(terms[::-1], [1, 1], method="ryu", **options).z)


def test_a_scheme_that_calls_its_operators_itself_is_watched_too():
    class Direct(Sweep):
        def evaluate(self, z, J, step):
            return super().evaluate(z, [A.resolve for A in self.operators], step)

    options = {"method": Direct, "strict": False, "max_iterations": 200}
    assert not hb.project([5.0, 1], [hb.Ball(0, 1), hb.Ball([3, 0], 1)], **options).converged
    assert not hb.find_zero([hb.Box(0, 1).resolve, hb.Box(2, 3).resolve], [0], **options).converged
    assert hb.find_zero([hb.Box(0, 2).resolve, hb.Box(2, 3).resolve], [0], **options).converged


def test_spaces_with_slots_are_told_apart():
    class Slotted(hb.Space):
        __slots__ = ("w",)

        def __init__(self, w):
            self.w = np.array(w)

        def inner(self, x, y):
            return np.vdot(x, self.w * y).real

    assert Slotted([1, 2]) == Slotted([1, 2]) != Slotted([1, 3])
