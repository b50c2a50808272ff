"""The registry of reader policies. Nothing else imports an old format's rules."""

from schemas.run import Run
from transforms.corpora.discovery.input_set import CURRENT_POLICY, ReaderPolicy
from transforms.corpora.format1 import Format1Policy

POLICIES = (CURRENT_POLICY, _FORMAT_1 := Format1Policy())
"""The newest comes first."""


def choose_policy(resumed: Run | None) -> ReaderPolicy:
    """Return the rules that a dataset was begun with. Resuming raises its `format_version`."""
    return _FORMAT_1 if resumed and resumed.layout_columns is None else CURRENT_POLICY
