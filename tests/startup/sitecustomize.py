"""Python runs this first in each process that a test starts, as conftest.py puts it on the path.

Importing torch and Lightning makes millions of objects that all stay alive. At its usual rate, the
garbage collector spends a third of a start on looking through them.
"""

import gc

gc.set_threshold(50_000, 10, 10)
