"""The study file's text without its secrets, which is all of it that is stored."""

import json
import re
from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import yaml

from dagster_quasi.assets.sources.secrets import FROM_ENVIRONMENT, HIDDEN, shown_url

_only_scheme = partial(shown_url, with_name=False)
_SECRETS: dict[str, Callable[[str], str]] = {
    "sources * url": shown_url,
    "sources * headers *": lambda value: value if value.startswith(FROM_ENVIRONMENT) else HIDDEN,
    "sources * connection": _only_scheme,
    "export connection": _only_scheme,
    "alerts webhook": _only_scheme,
}


@lru_cache(maxsize=16)
def redacted(text: str) -> str:
    """The result is a valid study with the same results, and every key on the same line."""
    root = yaml.compose(text, yaml.SafeLoader)
    hidden = {
        node.end_mark.index: hide(node.value) for path, hide in _SECRETS.items() for node in _at(root, path.split())
    }
    pieces, done = [], 0
    for token in yaml.scan(text, yaml.SafeLoader):
        if isinstance(token, yaml.ScalarToken):
            start, end = token.start_mark.index, token.end_mark.index
            written, value = text[start:end], hidden.get(end, token.value)
            pieces.append(_without_addresses(text[done:start]))
            pieces.append(written if value == token.value else json.dumps(value) + "\n" * written.count("\n"))
            done = end
    return "".join([*pieces, _without_addresses(text[done:])])


def _without_addresses(comments: str) -> str:
    """An old address is often kept in a comment. Its last part may be a webhook's secret."""
    return re.sub(r"([\w+]+://)(?:[^/\s]*@)?([^/?#\s]*)\S*", rf"\1\2/{HIDDEN}", comments)


def _at(node: yaml.Node | None, path: list[str]) -> Iterator[yaml.ScalarNode]:
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _at(item, path)
    elif isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            if key.value == "<<":
                yield from _at(value, path)
            elif path and path[0] in ("*", key.value):
                yield from _at(value, path[1:])
    elif isinstance(node, yaml.ScalarNode) and not path and not node.tag.endswith(":null"):
        yield node
