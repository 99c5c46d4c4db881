import os
import signal

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import tensorly_logistic as tlog
from tests.helpers import planted


def test_a_fit_survives_the_death_of_a_worker():
    tensor, _ = planted((24, 20, 16), 2)
    expected = tlog.logistic_parafac(tensor, 2, l2_reg=1)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        processes, killed = client.run(os.getpid), []

        def kill_a_worker_that_holds_chunks(model, error):
            if not killed:
                address = max(processes, key=lambda worker: len(client.has_what()[worker]))
                assert client.has_what()[address]
                os.kill(processes[address], signal.SIGKILL)
                killed.append(address)

        array = da.from_array(tensor, (12, 10, 16))
        model = tlog.logistic_parafac(array, 2, l2_reg=1, callback=kill_a_worker_that_holds_chunks)
        assert killed[0] not in client.scheduler_info()["workers"]
        np.testing.assert_array_equal(tlog.complete(array, model).compute(), tensor)
    assert model.info.n_iter > 1
    np.testing.assert_allclose(model.logits(), expected.logits(), atol=1e-3)
