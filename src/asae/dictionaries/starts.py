"""Where the atoms begin, written as rows of W with `support_size` slots each."""

import torch
import torch.nn.functional as F
from torch import Tensor

from asae.centroids.kmeans import nearest_finder
from asae.dictionaries.job import Job
from asae.runtime.kernels import SparseRows


def along(job: Job, units: Tensor, support_size: int) -> SparseRows:
    """Atom i is the centroid whose direction is nearest to `units[i]`."""
    own = torch.arange(job.n_atoms, device=job.data.device)
    members = nearest_finder(F.normalize(job.centroids))(units)
    return _weighted_rows(job, own, members, torch.ones_like(own), support_size)


def first_centroids(job: Job, support_size: int) -> SparseRows:
    """The paper's start: atom i is centroid i."""
    own = torch.arange(job.n_atoms, device=job.data.device)
    return _weighted_rows(job, own, own, torch.ones_like(own), support_size)


def around_anchors(job: Job, support_size: int) -> SparseRows:
    """Atom i is the count-weighted mean of the centroids that are nearest to anchor i."""
    atoms = nearest_finder(job.anchors)(job.centroids)
    members = torch.arange(len(atoms), device=atoms.device)
    # An anchor that no centroid chose borrows the closest one.
    lonely = (torch.bincount(atoms, minlength=job.n_atoms) == 0).nonzero()[:, 0]
    if len(lonely):
        atoms = torch.cat([atoms, lonely])
        members = torch.cat([members, nearest_finder(job.centroids)(job.anchors[lonely])])
    return _weighted_rows(job, atoms, members, job.clusters.masses()[members], support_size)


def _weighted_rows(job: Job, atoms: Tensor, members: Tensor, weights: Tensor, support_size: int) -> SparseRows:
    """From (atom, centroid, weight) triples, keeping each atom's heaviest. Slots left over have weight zero."""
    order = weights.argsort(descending=True, stable=True)
    order = order[atoms[order].argsort(stable=True)]
    atoms, members, weights = atoms[order], members[order], weights[order].float()
    slots = torch.arange(len(atoms), device=atoms.device) - torch.searchsorted(atoms, atoms)
    fits = slots < support_size
    support = atoms.new_zeros(job.n_atoms, min(support_size, len(job.centroids)))
    shares = weights.new_zeros(support.shape)
    support[atoms[fits], slots[fits]] = members[fits]
    shares[atoms[fits], slots[fits]] = weights[fits]
    return SparseRows.from_table(support, shares / shares.sum(dim=1, keepdim=True), len(job.centroids))
