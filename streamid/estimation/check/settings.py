"""Names the keys of the configuration that are set, and have no effect on this estimate."""

from collections.abc import Iterator

from streamid.config.schema import Config
from streamid.estimate import Note
from streamid.estimation.check.evidence import Evidence


def findings(evidence: Evidence) -> Iterator[Note]:
    config, defaults = evidence.config, Config()
    for table, keys, why in _without_effect(config):
        stated, default = (getattr(settings, table) for settings in (config, defaults))
        for name in (f"{table}.{key}" for key in keys if getattr(stated, key) != getattr(default, key)):
            yield Note(code="key_unused", subject=name, message=f"{name} has no effect, since {why}.")


def _without_effect(config: Config) -> Iterator[tuple[str, tuple[str, ...], str]]:
    """Yield each table of the configuration with keys that cannot apply, those keys, and the reason."""
    if config.estimator.is_dense:
        yield "estimator", ("target_error",), "the paper's methods give no outlook"
    else:
        yield "prior", ("sparsity", "adaptive", "contrast", "diagonal"), "only the paper's solvers use it"
    if not config.records.baseline:
        yield "records", ("as_prior", "tolerance", "least_difference"), "no file of records is given"
