"""Units for the states that do not depend on the ones that the user chose."""

import numpy as np
import scipy.linalg as la
from scipy.sparse.csgraph import connected_components

from .linalg import EPS, Array

# Which links are rounding errors. The first three are relative to the largest in a row, in the user's units.
_ONE_WAY_ROUNDING = 1e-9
_ROUNDING = 1e-13  # in a cycle
_FAINT = 1e-6  # beside such an error
# In balanced units, a cycle between these strengths has its units set by its weakest link.
_HARMLESS, _WEAK = 1e-12, 1e-5
_SETTLED = 1e-3  # change of a logarithm; Newton's method squares it in that last step
_MOST_STEPS = 60


def balanced_scale(links: Array, certain: Array | None = None) -> Array:
    """The units d, with x = d x̃, in which what flows into each state equals what flows out of it.

    ``links[a, b]`` ≥ 0 is how strongly x_b drives x_a. In the new units it is links[a, b] d_b / d_a. Balancing fixes
    the units within each block of states that all drive each other. One block that drives another is scaled so that
    the link is as strong as the driven block's own. Only parts that nothing links keep the user's relative units.
    If ``certain`` marks some links, the others may be noise, and blocks are not rescaled to strengthen them.
    """
    scale, block = _within_blocks(links)
    share = links / np.maximum(links.max(axis=1, keepdims=True), np.finfo(float).tiny)
    if np.any((share > 0) & (share < _ONE_WAY_ROUNDING)):
        is_inside = block[:, None] == block
        links = np.where(~is_inside & (share < _ONE_WAY_ROUNDING), 0.0, links)
        strength = rescaled(links, scale) * is_inside
        is_weak = (strength > _HARMLESS * strength.max()) & (strength <= _WEAK * strength.max())
        if connected_components(links * ~(is_weak & (share < _ROUNDING)) > 0, connection="strong")[0] > block.max() + 1:
            # Rounding errors held a block together. Faint links the other way go too, or they would be one-way links.
            links = np.where(is_weak & (share < _FAINT), 0.0, links)
            scale, block = _within_blocks(links)
    if block.any():
        scale = scale * _between_blocks(rescaled(links, scale), block, certain)[block]
    return scale


def rescaled(A: Array, scale: Array) -> Array:
    """D⁻¹AD, for D = diag(scale)."""
    return A * scale / scale[:, None]


def _within_blocks(links: Array) -> tuple[Array, Array]:
    """The scale, and the number of each state's block."""
    if links.all():
        return _osborne(links), np.zeros(len(links), dtype=int)
    count, block = connected_components(links > 0, connection="strong")
    scale = np.ones(len(links))
    for k in range(count):
        members = np.flatnonzero(block == k)
        scale[members] = _osborne(links[np.ix_(members, members)])
    return scale, block


def _osborne(links: Array) -> Array:
    """Osborne's balancing: minimize the convex Σ links[a, b] d_b / d_a over log d, by damped Newton steps."""
    n = len(links)
    if n == 1:
        return np.ones(1)
    links = links - np.diag(links.diagonal())
    scale = la.lapack.dgebal(links, scale=1)[3]  # the same to within powers of two, as a start
    for _ in range(_MOST_STEPS):
        flows = rescaled(links, scale)
        inflow, outflow = flows.sum(axis=1), flows.sum(axis=0)
        # The Hessian is a graph Laplacian. The ridge fixes the common factor, which changes no link.
        hessian = np.diag((1 + 64 * EPS) * (inflow + outflow)) - flows - flows.T
        step = np.linalg.solve(hessian, inflow - outflow)
        step -= step.mean()
        longest = np.abs(step - step[:, None])[links > 0].max()
        scale = scale * np.exp(step / max(longest, 1.0))
        if longest < _SETTLED:
            break
    return scale / np.exp(np.log(scale).mean())


def _between_blocks(links: Array, block: Array, certain: Array | None) -> Array:
    """A factor per block that brings the links between blocks nearest, in logarithms, to the driven block's own."""
    member = np.eye(block.max() + 1)[block]
    strength = member.T @ links @ member / member.sum(axis=0)[:, None]
    own = strength.diagonal()
    own = np.where(own > 0, own, own.max() or 1.0)
    linked = (strength > 0) & ~np.eye(len(own), dtype=bool)
    if certain is not None:
        linked &= (member.T @ certain @ member > 0) | (strength > own[:, None])
    excess = np.log(strength / own[:, None], out=np.zeros_like(strength), where=linked)
    # The normal equations of excess[a, b] + f_b − f_a = 0 over the linked pairs.
    pairs = linked.astype(float) + linked.T
    laplacian = np.diag(pairs.sum(axis=1)) - pairs
    return np.exp(np.linalg.lstsq(laplacian, excess.sum(axis=1) - excess.sum(axis=0), rcond=1e-10)[0])
