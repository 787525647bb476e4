from typing import Any

# MuJoCo ships no type information for its compiled bindings.
def __getattr__(name: str) -> Any: ...
