import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import tensorly_logistic as tlog
from tensorly_logistic._util import threads as blas
from tests.helpers import planted

TENSOR, _ = planted((70, 60, 50), 2)


def fit(**options):
    return tlog.logistic_parafac(TENSOR, 2, **options).logits()


def helper_threads():
    before, counts = threading.active_count(), []
    fit(callback=lambda model, error: counts.append(threading.active_count()))
    assert threading.active_count() == before
    return max(counts) - before


def test_thread_limits_are_respected(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with threadpool_limits(1):
        assert helper_threads() == 0
    with threadpool_limits(2):
        assert helper_threads() == min(2, joblib.cpu_count()) - 1
        monkeypatch.setenv("OMP_NUM_THREADS", "1")
        assert helper_threads() == 0


def test_overlapping_fits_agree_and_restore_the_settings():
    with threadpool_limits(1):
        expected = fit()
    with threadpool_limits(2):
        before = threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            results = [job.result() for job in [pool.submit(fit) for _ in range(6)]]
        assert threadpool_info() == before
    for result in results:
        np.testing.assert_allclose(result, expected, atol=1e-12)


def test_fits_run_under_joblib():
    jobs = [joblib.delayed(tlog.logistic_parafac)(TENSOR, 2) for _ in range(2)]
    for model in joblib.Parallel(2)(jobs):
        np.testing.assert_allclose(model.logits(), fit(), atol=1e-12)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_fit_and_leaves_no_threads():
    timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))

    def interrupt_soon(model, error):
        if timer.ident is None:
            timer.start()

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with threadpool_limits(2):
        before = set(threading.enumerate()), threadpool_info()
        with pytest.raises(KeyboardInterrupt):
            tlog.logistic_parafac(
                TENSOR, 6, solver="als", l2_reg=0, tol=0, verbose=1, callback=interrupt_soon
            )
        timer.join()
        assert (set(threading.enumerate()), threadpool_info()) == before
    signal.signal(signal.SIGINT, previous)


def blas_threads():
    return max(i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas")


def test_a_worker_thread_holds_blas_although_another_set_the_limit():
    seen = set()
    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        pool.submit(fit, callback=lambda model, error: seen.add(blas_threads())).result()
        assert (seen, blas_threads()) == ({1}, 2)


def test_the_last_fit_to_end_restores_blas_from_its_own_thread():
    second_began, first_ended = threading.Event(), threading.Event()

    def second(model, error):
        second_began.set()
        return first_ended.wait(30)

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        jobs = []

        def first(model, error):
            jobs.append(pool.submit(fit, callback=second))
            return second_began.wait(30)

        fit(callback=first)
        during = blas_threads()
        first_ended.set()
        jobs[0].result()
        assert (during, blas_threads()) == (1, 2)


def test_other_threads_can_set_limits_after_a_fit():
    def limited():
        with threadpool_limits(3):
            return blas_threads()

    fit()
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == 3


def test_limits_that_hold_for_one_thread_are_restored_in_each(monkeypatch):
    class PerThread(threading.local):
        num_threads = 4

        def set_num_threads(self, count):
            self.num_threads = count

    library, hold = PerThread(), blas.BlasHold()
    monkeypatch.setattr(blas, "_libraries", lambda: ([], [library]))

    def overlap():
        with hold.held() as allowed:
            during = library.num_threads
        return allowed, during, library.num_threads

    with hold.held(), ThreadPoolExecutor(1) as pool:
        assert pool.submit(overlap).result() == (4, 1, 4)
    assert library.num_threads == 4


def test_helpers_are_as_silent_on_overflow_as_their_caller(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)

    def setting(_):
        time.sleep(0.01)  # so that a helper gets a turn
        return np.geterr()["over"]

    with threadpool_limits(2), blas.threaded(), np.errstate(over="ignore"):
        assert set(blas.map_in_order(setting, range(4))) == {"ignore"}
