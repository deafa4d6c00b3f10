"""Every private or undocumented part of a library that we use, by name.

Run this before raising a bound in pyproject.toml. Several of these are overridden or assigned to,
so that a new name for them would otherwise go unnoticed.
"""

import inspect
import operator
from contextlib import ExitStack
from pkgutil import resolve_name

import dask
import numba
import pytest
import yaml
import zarr
from distributed import Client, LocalCluster
from llvmlite import ir

from rbfdask._runtime.dask.local_cluster import _LOCAL_SETTINGS

# By the module of ours that uses them. A name starts with a module, or with one of the `samples`.
USES = {
    "_jit/cache.py": """
        numba.core.caching:FunctionCache cache._impl.locator.get_source_stamp
        cache._impl.filename_base cache._cache_file cache._cache_file._source_stamp
        numba.core.caching:IndexDataCacheFile._data_name numba.core.caching:IndexDataCacheFile._dump
        numba.core.caching:IndexDataCacheFile._save_data numba.core.caching:IndexDataCacheFile.load
        numba.core.caching:IndexDataCacheFile._save_index numba.core.caching:IndexDataCacheFile.save
        numba.core.caching:IndexDataCacheFile._load_index
    """,
    "_jit/compiler.py": "dispatcher._numba_type_ numba.core.cpu:CPUTargetOptions._nrt",
    "_jit/dispatchers.py": """
        dispatcher._cache dispatcher.get_call_template dispatcher.compile
        dispatcher.stats.cache_path numba.core.types:unliteral numba.core.event:register
        numba.core.cpu:CPUTargetOptions.no_cpython_wrapper
        numba.core.cpu:CPUTargetOptions.no_cfunc_wrapper
    """,
    "_jit/intrinsics.py": """
        numba.core.cgutils:get_item_pointer numba.core.cgutils:get_or_insert_function
        numba.core.cgutils:unpack_tuple numba.core.codegen:JITCPUCodegen.magic_tuple
        numba.core.base:BaseContext.make_array numba.core.base:BaseContext.get_dummy_value
    """,
    "_jit/pipelines.py": """
        numba.core.compiler:Compiler.compile_extra numba.core.codegen:JITCodeLibrary.add_ir_module
        library._optimize_final_module library._final_module library._shared_module
        library.enable_object_caching ir_function.attributes.alignstack
        llvmlite.binding:Linkage.linkonce_odr
    """,
    "_jit/simd.py": "numba.core.registry:cpu_target.typing_context.resolve_value_type",
    "_runtime/dask/clients.py": "cluster._adaptive.maximum cluster._adaptive.state client.security",
    "_runtime/dask/cluster.py": """
        future._state.wait client.loop.asyncio_loop scheduler.unrunnable scheduler.transitions
        distributed.scheduler:TaskState.loose_restrictions
    """,
    "_runtime/dask/graphs.py": "client.scheduler_comm.next_deadline client.scheduler_comm.waker",
    "_runtime/dask/local_cluster.py": """
        scheduler.start_http_server worker.start_http_server scheduler.http_application
        scheduler.http_server.request_callback scheduler.stream_comms stream.interval
    """,
    "_runtime/dask/mail.py": """
        worker.handlers worker.rpc worker.data scheduler.get_ncores distributed.utils:offload
        distributed.utils:sync
    """,
    "_runtime/dask/readouts.py": "scheduler.rpc worker.run distributed.protocol.pickle:dumps",
    "_runtime/dask/this_worker.py": "worker.memory_manager.memory_limit worker.state.nthreads",
    "_runtime/dask/shares.py": """
        worker.state.tasks distributed.worker_state_machine:TaskState.state
    """,
    "_base/codecs.py": "array.metadata.to_dict",
    "_zarr.py": "store._check_writable store.root store.set store.set_if_not_exists",
}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """Objects as the libraries make them, before any change of ours."""
    with ExitStack() as stack:
        unseen = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        cluster = LocalCluster(
            n_workers=1, processes=False, protocol="tcp", scheduler_kwargs=unseen
        )
        stack.enter_context(cluster).adapt(minimum=1, maximum=1)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        dispatcher = numba.njit(cache=True)(lambda: None)
        yield {
            "dispatcher": dispatcher,
            "cache": dispatcher._cache,
            "library": dispatcher.targetctx.codegen().create_library("sample"),
            "ir_function": ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), []), "sample"),
            "cluster": cluster,
            "client": client,
            "future": client.submit(int),
            "scheduler": cluster.scheduler,
            "worker": cluster.workers[0],
            "stream": cluster.scheduler.stream_comms[cluster.workers[0].address],
            "store": zarr.storage.LocalStore(tmp_path_factory.mktemp("store")),
            "array": zarr.zeros(1),
        }


def exists(name, samples):
    sample, _, path = name.partition(".")
    try:
        resolve_name(name) if ":" in name else operator.attrgetter(path)(samples[sample])
    except (ImportError, AttributeError):
        return False
    return True


@pytest.mark.parametrize("user", USES)
def test_the_private_parts_that_we_use_exist(samples, user):
    assert [name for name in USES[user].split() if not exists(name, samples)] == []


def test_dasks_nodes_answer_the_calls_that_we_make_directly(samples):
    assert "workers" in inspect.signature(samples["scheduler"].handlers["ncores"]).parameters
    assert {"function", "args"} <= set(
        inspect.signature(samples["worker"].handlers["run"]).parameters
    )


def test_dask_knows_our_settings():
    with open(resolve_name("distributed.config:fn")) as file:
        defaults = yaml.safe_load(file)
    keys = {key.partition(".MALLOC_")[0] for key in _LOCAL_SETTINGS}
    assert [key for key in keys if dask.config.get(key, "unknown", defaults) == "unknown"] == []
