"""The effective number of clusters, and the warning that it is small."""

import numpy as np

FEW = 10
"""With fewer effective clusters, Student's limits are at least 15% wider than normal ones."""


def effective_number(cluster: np.ndarray, weight: np.ndarray | None = None) -> float:
    """Kish's effective number of clusters, (Σ n)² / Σ n² for the clusters' sizes n.

    It equals their number if all have one size. With `weight`, a size is a sum of weights.
    """
    sizes = np.bincount(cluster, weight).astype(float)
    return float(sizes.sum() ** 2 / (sizes @ sizes))


def few_clusters_notes(title: str, cluster: np.ndarray) -> list[str]:
    """Warn if the clusters, which are numbered from 0, are few in effect."""
    count, effective = len(np.unique(cluster)), effective_number(cluster)
    if effective >= FEW:
        return []
    finding = f"has only {count:,} clusters"
    if effective < 0.9 * count:
        finding = (
            f"has {count:,} clusters, but their sizes are so unequal that the effective number "
            f"is {effective:.1f}"
        )
    return [
        f"{title} {finding}. Intervals and tests allow for that, so they are wide, and the "
        "standard errors themselves are rough. If the effects of interest vary within clusters, "
        "give the column as strata instead of cluster."
    ]
