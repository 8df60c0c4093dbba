"""How a derivative is to be taken: all that is known before any array is."""

import dataclasses

import jax


@dataclasses.dataclass(frozen=True)
class Method:
    """The user's options that are never traced, and what a transform asks for.

    Attributes:
        fixed_order: Whether `order` is the user's own choice.
        value: Whether the function's results at x are wanted too.
        error: Whether an estimate of the error is wanted. It costs one more simplex.
        reads_error: Whether a later step needs the check's own estimate of it.
        remember: Whether to start from a `StepState`, and to return the next one.
        degree: 1 for a first derivative, and 2 for a second.
        depth: How many derivatives the function has already been through.
        own_radius: Whether a given radius is meant for a second derivative, even beside a noise.
    """

    order: int = 2
    ratio: float = -1.0
    orientation: int = -1
    stencil: str = "regular"
    chunk_size: int | None = None
    mesh: jax.sharding.Mesh | None = None
    adapt: bool = False
    rtol: float | None = None
    fixed_order: bool = False
    value: bool = False
    error: bool = False
    reads_error: bool = False
    remember: bool = False
    degree: int = 1
    depth: int = 0
    own_radius: bool = False

    @property
    def checks(self) -> bool:
        """The values of a derivative have errors of their own, which the check cannot tell."""
        return self.adapt and not self.depth

    @property
    def accuracy(self) -> int:
        """The order p of the truncation error, O(hᵖ). That of a second derivative is even."""
        if self.degree == 1:
            return self.order
        return max(2 if self.rtol is None else 4, self.order + self.order % 2)

    @property
    def widening(self) -> float:
        """The w for which the best radius is ε^(w / (p + 1)), at a precision of ε.

        Each earlier derivative has kept p / (p + 1) of the digits. A second difference divides by
        h², which moves the balance from ε^(1 / (p + 1)) to ε^(1 / (p + 2)).
        """
        p = self.accuracy
        left = float((p / (p + 1)) ** self.depth)
        return left if self.degree == 1 else left * (p + 1) / (p + 2)

    @property
    def kept_share(self) -> float:
        """The share of the function's digits that the derivative keeps."""
        return self.widening * self.accuracy / (self.accuracy + 1)

    def widens_given(self, noisy: bool) -> bool:
        """Say whether a radius that was given is meant for a lower derivative than this.

        One that comes with a noise, as from `calibrate`, is meant for a gradient.
        """
        return self.depth > 0 if self.degree == 1 else noisy and not self.own_radius
