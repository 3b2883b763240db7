import gc
import time
import tracemalloc


def seconds(action, repeats=3):
    """The least CPU time of a few calls, over all threads."""
    times = []
    for _ in range(repeats):
        gc.collect()
        start = time.process_time()
        action()
        times.append(time.process_time() - start)
    return min(times)


def peak_megabytes(action):
    """The peak of what Python and NumPy allocate during a call."""
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()
