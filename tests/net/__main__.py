"""Record the routes that are named, or all of them."""

import json
import sys

from tests.net.answers import RECORDED, answers_of
from tests.net.routes import ROUTES

recorded = json.loads(RECORDED.read_text("utf-8")) if sys.argv[1:] else {}
for name in sys.argv[1:] or ROUTES:
    recorded[name] = answers_of(ROUTES[name])

lines = [f"{json.dumps(name)}: {json.dumps(recorded[name], ensure_ascii=False)}" for name in ROUTES]
RECORDED.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
