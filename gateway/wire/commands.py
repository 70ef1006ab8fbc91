"""Commands and their answers, as docs/topics.md describes them. They change records, and never a pack.

A command is signed with the token and does not hold it, so whoever may read its topic learns nothing.
"""

import base64
import hmac
import io
import secrets
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, StringConstraints, ValidationError, model_validator

from cell_agent.errors import PackwatchError
from cell_agent.samples import State
from gateway.config.section import PackId
from gateway.wire.events import Note, Time
from pack_manager.report import AlertKind

VERSION = 1
VALID_S = 600
"""A command that arrives further from its date is refused, so that a copy of it is of no use later."""
LONGEST_SILENCE_S = 366 * 86_400

Action = Literal["ack", "silence", "resume", "replaced", "forget", "rename", "cell_file"]
Handover = Literal["adopt", "vacate"]
"""The steps of a renaming, which in a fleet falls to two workers."""


class CommandError(PackwatchError):
    """A command is refused, and nothing has changed."""


class Request(BaseModel):
    """What an operator asks for."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, extra="forbid", frozen=True, defer_build=True)

    action: Action | Handover
    cell: Annotated[int, Field(ge=0, lt=2**31)] | None = None
    """With `kind` and `raised_s`, it picks alerts. 0 picks those of the pack as a whole."""
    kind: AlertKind | None = None
    raised_s: Time | None = None
    for_s: Annotated[float, Field(gt=0, le=LONGEST_SILENCE_S)] | None = None
    note: Note = ""
    to: PackId | None = None

    @model_validator(mode="after")
    def _has_what_its_action_needs(self) -> Self:
        needed = {"silence": "for_s", "rename": "to", "vacate": "to"}.get(self.action)
        if needed and getattr(self, needed) is None:
            raise ValueError(f"{self.action} needs {needed}")
        if self.action == "replaced" and self.cell == 0:
            raise ValueError("cells count from 1; for the whole pack, leave cell out")
        return self


class Command(Request):
    version: Literal[1] = 1
    id: Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9_-]{1,64}$")]
    """A command is carried out once, however often it arrives."""
    pack: PackId
    issued_s: Time
    former: PackId | None = None
    state: str = ""
    """For `adopt`: the pack's id so far, and its checkpoint."""


class Answer(BaseModel):
    version: int = VERSION
    type: str = "answer"
    id: str
    pack: str
    ok: bool
    message: str
    """For `cell_file`, the file's text."""


def read_request(payload: bytes) -> Request:
    try:
        request = Request.model_validate_json(payload)
    except ValidationError as error:
        raise CommandError(explain(error)) from None
    if request.action in ("adopt", "vacate"):
        raise CommandError(f"{request.action} is a step of rename, and cannot be asked for alone.")
    return request


def new_command(pack: str, request: Request, now_s: float) -> Command:
    try:
        return Command(id=secrets.token_hex(12), pack=pack, issued_s=now_s, **request.model_dump())
    except ValidationError as error:
        raise CommandError(explain(error)) from None


def encode_command(command: Command, token: str) -> bytes:
    text = command.model_dump_json(exclude_none=True).encode()
    return text + b"\n" + _signature(text, token)


def decode_command(payload: bytes) -> Command:
    """It is not to be acted on unless `is_signed`."""
    try:
        return Command.model_validate_json(payload.strip().rpartition(b"\n")[0] or payload)
    except ValidationError as error:
        raise CommandError(f"That is no command. {explain(error)}") from None


def is_signed(payload: bytes, token: str) -> bool:
    text, _, signature = payload.strip().rpartition(b"\n")
    return hmac.compare_digest(signature, _signature(text, token))


def state_text(state: State) -> str:
    file = io.BytesIO()
    np.savez_compressed(file, **state)  # type: ignore[arg-type]
    return base64.b64encode(file.getvalue()).decode()


def state_from(text: str) -> State:
    with np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False) as arrays:
        return dict(arrays)


def explain(error: ValidationError) -> str:
    problem = error.errors()[0]
    key, words = next(iter(problem["loc"]), ""), problem["msg"].removeprefix("Value error, ")
    if key in ("pack", "to"):
        words = "a pack's id is up to 64 letters, digits, '-' or '_', and starts with neither sign"
    return f"{f'{key!s:.40}: ' if key else ''}{words:.300}."


def _signature(text: bytes, token: str) -> bytes:
    return hmac.new(token.encode(), text, "sha256").hexdigest().encode()
