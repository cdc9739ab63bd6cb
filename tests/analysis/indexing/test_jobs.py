import threading
import time

import pytest

from episweep.analysis.indexing.jobs import executed_by, giving_way, interleaved, results_of


def test_analyses_wait_together_but_never_run_together():
    all_waiting, running, most = threading.Barrier(3, timeout=30), [], []

    def executor(jobs):
        with giving_way():
            all_waiting.wait()
        return (job() for job in jobs)

    def analysis(number):
        [found] = results_of([lambda: number])
        running.append(number)
        time.sleep(0.01)
        most.append(len(running))
        running.pop()
        return found

    with executed_by(executor):
        assert interleaved([lambda k=k: analysis(k) for k in range(3)]) == [0, 1, 2]
    assert most == [1, 1, 1]


def test_without_lent_processes_they_run_in_this_thread_which_ctrl_c_reaches():
    assert interleaved([threading.get_ident] * 2) == [threading.get_ident()] * 2


def test_an_error_while_waiting_reaches_the_caller_and_frees_the_others():
    finished = []

    def fails():
        with giving_way():
            raise KeyError("lost")

    with executed_by(iter), pytest.raises(KeyError, match="lost"):
        interleaved([fails, lambda: finished.append(True)])
    assert finished
