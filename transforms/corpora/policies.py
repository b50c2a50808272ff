"""The registry of reader policies. Nothing else imports an old format's rules."""

from schemas.run import Run
from transforms.corpora.discovery.annotated import ANNOTATION_COLUMN
from transforms.corpora.discovery.input_set import CURRENT_POLICY, ReaderPolicy
from transforms.corpora.format1 import Format1Policy


class _WholeRecordingsPolicy(ReaderPolicy):
    reads_annotations = False


POLICIES = (CURRENT_POLICY, _WHOLE := _WholeRecordingsPolicy(), _FORMAT_1 := Format1Policy())
"""The newest comes first."""


def choose_policy(resumed: Run | None, *, whole_recordings: bool = False) -> ReaderPolicy:
    """Return the rules that a dataset was begun with. Resuming raises its `format_version`.

    One that was begun without a folder's subtitles goes on without, as does `whole_recordings`.
    """
    if resumed and resumed.layout_columns is None:
        return _FORMAT_1
    if whole_recordings or (resumed and ANNOTATION_COLUMN not in (resumed.layout_columns or ())):
        return _WHOLE
    return CURRENT_POLICY
