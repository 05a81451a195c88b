"""Finds the phases, the service transformers and the tree of the meters, in one regression or in many."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage

from streamid.arrays import Flags, Integers
from streamid.estimation.propose.customer_tree.changes import Changes
from streamid.estimation.propose.customer_tree.phases import Phasing, are_coupled, sorted_by_phase
from streamid.estimation.propose.customer_tree.sensitivity import Sensitivity, Shared, linked_groups
from streamid.estimation.propose.customer_tree.tree import Node, service_transformers, tree_of

_MIN_STEPS, _STEPS_FOR_EACH_LOAD, _MAX_CHANNELS = 30, 3, 600
"""For one regression on all loads: the fewest changes in all and for each load, and the most loads."""
_FEW_CHANNELS = 100
_COMMON_PATTERNS, _CHANNELS_FOR_A_PATTERN, _PATTERN_RATIO = 40, 15, 3.0


class Survey(NamedTuple):
    root: Node
    phasing: Phasing
    has_trunk: bool
    """False if the meters are too many for the lines between their transformers to be sought."""


def survey(changes: Changes, site: Integers, is_labelled: Flags) -> Survey:
    """Return the tree and the phases of the meters, given each channel's site and whether it is labelled."""
    channels = len(site)
    if len(changes) < _MIN_STEPS:
        leaves = [Node(0, 0, each) for each in np.unique(site).tolist()]
        return Survey(Node(0, 0, None, leaves), Phasing(changes.label * is_labelled, is_labelled), False)
    if channels <= _FEW_CHANNELS or channels <= min(len(changes) / _STEPS_FOR_EACH_LOAD, _MAX_CHANNELS):
        return Survey(
            *_in_one_regression(changes, Sensitivity.of(changes, changes.apart), site, is_labelled), True
        )
    return Survey(*_transformer_by_transformer(changes, site, is_labelled), False)


def _in_one_regression(
    changes: Changes, sensitivity: Sensitivity, site: Integers, is_labelled: Flags
) -> tuple[Node, Phasing]:
    sites, place = np.unique(site, return_inverse=True)

    def tree(phase: Integers, group: Integers) -> Node:
        return tree_of(Shared.of(sensitivity, phase, place, group), sites.tolist())

    phasing, group = Phasing(changes.label * is_labelled, np.ones(len(site), dtype=np.bool_)), place.copy()
    if not is_labelled.all():
        for node in (transformers := service_transformers(tree(phasing.phase, group))):
            group[np.isin(site, node.sites)] = len(sites) + node.sites[0]
        found = sorted_by_phase(changes, group, is_labelled)
        is_known = is_labelled.any() or bool(transformers)
        phasing = found if is_known or are_coupled(sensitivity, found.phase) else phasing
    root = tree(phasing.phase, group)
    for node in service_transformers(root) if not is_labelled.all() else ():
        node.is_transformer = True
    return root, phasing


def _transformer_by_transformer(changes: Changes, site: Integers, is_labelled: Flags) -> tuple[Node, Phasing]:
    """Find the secondary network of each transformer, and connect all transformers to one bus."""
    scaled = changes.apart / (np.linalg.norm(changes.apart, axis=0) + 1e-300)
    count = min(_COMMON_PATTERNS, len(site) // _CHANNELS_FOR_A_PATTERN)
    sizes, patterns = np.linalg.eigh(scaled @ scaled.T)
    # The smaller patterns are those of single transformers, which must stay in the voltages.
    is_common = sizes > _PATTERN_RATIO * sizes[-min(count, len(sizes))]
    patterns = patterns[:, is_common | (sizes == sizes[-1])]
    loadings = changes.apart.T @ patterns
    voltages = (changes.apart - patterns @ loadings.T) * changes.is_known
    group = linked_groups(changes, voltages)
    for same in (site == each for each in np.flatnonzero(np.bincount(site) > 1)):
        group[np.isin(group, group[same])] = group[same].min()
    order = np.argsort(group, kind="stable")
    members, roots = np.split(order, np.flatnonzero(np.diff(group[order])) + 1), []
    unit = group.copy()
    for channels in members:
        part = changes.among(channels)
        found = Sensitivity.of(part, changes.apart[:, channels], patterns)._replace(
            common=np.zeros(len(channels))
        )
        root, local = _in_one_regression(
            part, found, site[channels], is_labelled[channels] | (len(channels) < 12)
        )
        root.is_transformer = not any(node.is_transformer for _, node in root.walk())
        unit[channels] += len(site) * local.phase
        roots.append(root)
    if len(roots) > 2:
        places = np.array([loadings[channels].mean(axis=0) for channels in members])
        roots = [roots[k] for k in leaves_list(linkage(places, "average"))]
    return Node(0, 0, None, roots), sorted_by_phase(changes, unit, is_labelled)
