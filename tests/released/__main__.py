import json

from tests.released import surface

print(json.dumps(surface()))
