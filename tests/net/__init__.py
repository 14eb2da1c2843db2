"""A net under the code: what the package answers on each of its routes, recorded so that a rewrite cannot change it.

`routes.py` has the calls, `answers.py` turns their results into a few numbers each, and `recorded.json` holds those.
The net shows that nothing has changed, and not that anything is right: the other tests prove the numbers.

After a change of result that was meant, record the routes that it touches again, and read the difference in git:

    python -m tests.net "records, dated" "cox, entry"
"""
