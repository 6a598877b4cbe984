"""Observations from the Minor Planet Center's service: the one thing that uses the network."""

import http.client
import importlib.metadata
import json
import urllib.error
import urllib.request
from typing import Literal

from .._errors import InputError
from ._text import LARGEST_FILE

MPC_URL = "https://data.minorplanetcenter.net/api/get-obs"
_TIMEOUT = 120.0  # seconds of silence


def fetch_observations(
    name: str, *, format: Literal["xml", "obs80"] = "xml", url: str = MPC_URL
) -> str:
    """The text of a file of all published observations of an object, by its name or designation.

    The default, ADES as XML, has the uncertainties and the digits that 80 columns leave out.
    """
    if not name.strip():
        raise InputError("no object was named: give a number, a name or a designation")
    if format not in ("xml", "obs80"):
        raise InputError(f"there is no format {format!r}: choose xml or obs80")
    if not url.lower().startswith(("https://", "http://")):
        raise InputError(f"{url!r} is not a web address: begin it with https://")
    key, name = format.upper(), name.strip()
    reply = _ask(url, {"desigs": [name], "output_format": [key]}, name)
    try:
        text = json.loads(reply)[0][key]
    except (ValueError, LookupError, TypeError, RecursionError):
        text = None
    if not isinstance(text, str) or not text.strip():
        raise InputError(
            f"the service sent no observations of {name!r}{_quoted(reply)}: check the designation, "
            "as in 433, '2023 DW' or 'C/2020 F3'"
        )
    return text if text.endswith("\n") else text + "\n"


def _ask(url: str, question: dict[str, list[str]], name: str) -> bytes:
    agent = f"diffmech/{importlib.metadata.version('diffmech')}"
    headers = {"Content-Type": "application/json", "User-Agent": agent}
    try:
        # The service wants a GET with a body.
        request = urllib.request.Request(url, json.dumps(question).encode(), headers, method="GET")
        with urllib.request.urlopen(request, timeout=_TIMEOUT) as response:
            reply = response.read(LARGEST_FILE)
            if response.length or response.read(1):
                raise InputError(f"the reply about {name!r} was cut short: try again")
            return reply
    except urllib.error.HTTPError as error:
        with error:
            said = _quoted(error.read(2000))
        raise InputError(
            f"the service answered {error.code} about {name!r}{said}: check the designation, or "
            "try again later"
        ) from None
    except InputError:
        raise
    except (OSError, ValueError, http.client.HTTPException) as error:
        cause = getattr(error, "reason", error)
        raise InputError(f"cannot reach {url} ({cause}): check the connection") from None


def _quoted(reply: bytes) -> str:
    words = " ".join(reply[:300].decode(errors="replace").split())
    return f" (it said {words!r})" if words else ""
