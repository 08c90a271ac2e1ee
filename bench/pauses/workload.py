"""What the emulated machine does during a failure. It runs in test/tools/guest-agent.py, and uses its helpers.

A step moves one page in each of a few neighbouring stripe units, so it needs every data server and little processor.
"""

import threading

PAGE = 4096
UNIT = 4 * MiB
UNITS_A_STEP = 4
PACE_SECONDS = 0.25
MOST_NEW_FILES_AT_ONCE = 40
PATTERN = noise(65521 + PAGE)


def pages(step):
    """The offset and the bytes of each page of a step. No two steps share a page."""
    row, column = divmod(step, UNIT // PAGE)
    for unit in range(row * UNITS_A_STEP, (row + 1) * UNITS_A_STEP):
        offset = unit * UNIT + column * PAGE
        yield offset, PATTERN[offset % 65521 :][:PAGE]


def write_step(fd, step):
    for offset, data in pages(step):
        assert os.pwrite(fd, data, offset) == PAGE
    os.fsync(fd)


def check_step(fd, step):
    for offset, data in pages(step):
        assert os.pread(fd, PAGE, offset) == data, f"wrong bytes at {offset} in {os.readlink(f'/proc/self/fd/{fd}')}"


def create(step):
    fd = os.open(f"new-{step}", os.O_CREAT | os.O_EXCL | os.O_WRONLY)
    write_step(fd, step)
    os.close(fd)


class Activity:
    """Begins a step four times a second, unless `at_once` are under way, and notes when each ends."""

    def __init__(self, do_step, at_once=1):
        self.do_step, self.room = do_step, threading.Semaphore(at_once)
        self.ends, self.errors, self.steps = [time.monotonic()], [], []
        self.stopping = threading.Event()
        self.pacer = threading.Thread(target=self.pace)
        self.pacer.start()

    def pace(self):
        while True:
            if self.room.acquire(blocking=False):
                self.steps.append(threading.Thread(target=self.run, args=[len(self.steps)]))
                self.steps[-1].start()
            if self.stopping.wait(PACE_SECONDS):
                return

    def run(self, step):
        try:
            self.do_step(step)
            self.ends.append(time.monotonic())
        except Exception as error:
            self.errors.append(repr(error))
        self.room.release()

    def longest_gap(self, since):
        """A gap that began earlier, or that has not ended, counts too."""
        moments = sorted(self.ends) + [time.monotonic()]
        return max(end - start for start, end in zip(moments, moments[1:]) if end >= since)

    def finish(self):
        self.stopping.set()
        self.pacer.join()
        for step in self.steps:
            step.join()
        return len(self.steps)


class Workload:
    def __init__(self):
        self.written = os.open("written", os.O_CREAT | os.O_WRONLY)
        fd = os.open("read", os.O_CREAT | os.O_WRONLY)
        write_step(fd, 0)
        os.close(fd)
        self.read = os.open("read", os.O_RDONLY | os.O_DIRECT)
        self.activities = {
            "write": Activity(lambda step: write_step(self.written, step)),
            "read": Activity(lambda step: check_step(self.read, 0)),
            "create": Activity(create, MOST_NEW_FILES_AT_ONCE),
        }

    def longest_gaps(self, since):
        errors = [error for activity in self.activities.values() for error in activity.errors]
        assert not errors, f"the application saw {errors[0]}"
        return {name: activity.longest_gap(since) for name, activity in self.activities.items()}

    def finish(self):
        steps = {name: activity.finish() for name, activity in self.activities.items()}
        self.longest_gaps(0)
        os.close(self.written)
        os.close(self.read)
        return steps


def verify(steps):
    """For another client, whose cache has none of it."""
    fd = os.open("written", os.O_RDONLY | os.O_DIRECT)
    for step in range(steps["write"]):
        check_step(fd, step)
    os.close(fd)
    for step in range(steps["create"]):
        fd = os.open(f"new-{step}", os.O_RDONLY | os.O_DIRECT)
        check_step(fd, step)
        os.close(fd)


def connections_given_up():
    names, counts = (line.split() for line in read("/proc/net/netstat").decode().splitlines()[:2])
    return int(counts[names.index("TCPAbortOnTimeout")])


def connection_attempts():
    names, counts = (line.split() for line in read("/proc/net/snmp").decode().splitlines() if line.startswith("Tcp:"))
    return int(counts[names.index("ActiveOpens")])
