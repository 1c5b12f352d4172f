"""The function that XLA calls, by the layout of its `xla/ffi/api/c_api.h`.

It unpacks the buffers, and lets `@work` run on this thread and on helpers from XLA's pool. All take
runs from one counter. This thread waits only for helpers that have begun, so a busy pool can delay
nothing, and cannot deadlock. A helper that comes too late touches only the shared record, which the
last to leave frees.
"""

import ctypes
import functools
import hashlib
import re
import threading
from pathlib import Path

import jax

from jqn.native.llvm.machine import load
from jqn.native.operators import Unsupported

# The newest version 0.x of the interface that this was written against.
NEWEST_MINOR = 6

_REGISTERED: set[str] = set()
_LOCK = threading.Lock()

_HANDLER = """
; Its size, an extension, the API, the context, the stage, the arguments and the results.
%Frame = type {{ i64, ptr, ptr, ptr, i32, %List, %List }}
%List = type {{ i64, ptr, i64, ptr, ptr }}
%Request = type {{ i64, ptr, ptr, ptr, ptr }}
; The next run; then the threads that hold the record, those at work (negative once it is closed),
; the next thread's number, and the buffers. The padding gives the first a cache line of its own.
%Shared = type {{ i64, [15 x i64], i32, i32, i32, ptr }}

declare ptr @calloc(i64, i64)
declare void @free(ptr)
declare i32 @sched_yield()

define ptr @SYMBOL(ptr %frame) #0 {{
  %buffers = alloca [{total} x ptr]
  %request = alloca %Request
  %alone = alloca i64
  %extension.at = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %extended = icmp ne ptr %extension, null
  br i1 %extended, label %extension.kind, label %call
extension.kind:
  %kind.at = getelementptr i8, ptr %extension, i64 8
  %kind = load i32, ptr %kind.at
  %asks = icmp eq i32 %kind, 1
  br i1 %asks, label %metadata, label %call
metadata:
  %metadata.at = getelementptr i8, ptr %extension, i64 24
  %answer = load ptr, ptr %metadata.at
  %version.at = getelementptr i8, ptr %answer, i64 24
  store <2 x i32> <i32 0, i32 {minor}>, ptr %version.at, align 4
  ret ptr null
call:
  %arguments = getelementptr %Frame, ptr %frame, i32 0, i32 5
  call void @unpack(ptr %arguments, ptr %buffers)
  %results = getelementptr %Frame, ptr %frame, i32 0, i32 6
  %later = getelementptr ptr, ptr %buffers, i64 {inputs}
  call void @unpack(ptr %results, ptr %later)
  %header = load ptr, ptr %buffers
  %workers = load i32, ptr %header
  %several = icmp sgt i32 %workers, 1
  br i1 %several, label %share, label %single
share:
  %shared = call ptr @calloc(i64 1, i64 256)
  %refused = icmp eq ptr %shared, null
  br i1 %refused, label %single, label %prepare
single:
  store i64 0, ptr %alone
  call void @work(ptr %buffers, ptr %alone, i32 0)
  ret ptr null
prepare:
  %holders = getelementptr %Shared, ptr %shared, i32 0, i32 2
  store i32 %workers, ptr %holders
  %buffers.at = getelementptr %Shared, ptr %shared, i32 0, i32 5
  store ptr %buffers, ptr %buffers.at
  %api.at = getelementptr %Frame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %api.at
  %context.at = getelementptr %Frame, ptr %frame, i32 0, i32 3
  %context = load ptr, ptr %context.at
  ; The offsets of XLA_FFI_Error_Destroy and XLA_FFI_ThreadPool_Schedule in XLA_FFI_Api.
  %destroy.at = getelementptr i8, ptr %api, i64 64
  %schedule.at = getelementptr i8, ptr %api, i64 136
  br label %invite
invite:
  %invited = phi i32 [1, %prepare], [%more, %invited.one]
  %task.0 = insertvalue %Request {{ i64 40, ptr null, ptr null, ptr @help, ptr null }},
    ptr %context, 2
  %task = insertvalue %Request %task.0, ptr %shared, 4
  store %Request %task, ptr %request
  %schedule = load ptr, ptr %schedule.at
  %error = call ptr %schedule(ptr %request)
  %failed = icmp ne ptr %error, null
  br i1 %failed, label %no.pool, label %invited.one
no.pool:
  %disposal = insertvalue %Request {{ i64 24, ptr null, ptr null, ptr null, ptr null }},
    ptr %error, 2
  store %Request %disposal, ptr %request
  %destroy = load ptr, ptr %destroy.at
  call void %destroy(ptr %request)
  call void @leave(ptr %shared)
  br label %invited.one
invited.one:
  %more = add i32 %invited, 1
  %enough = icmp eq i32 %more, %workers
  br i1 %enough, label %own.part, label %invite
own.part:
  call void @work(ptr %buffers, ptr %shared, i32 0)
  %busy = getelementptr %Shared, ptr %shared, i32 0, i32 3
  br label %close
close:
  %closing = cmpxchg ptr %busy, i32 0, i32 -2147483648 acq_rel acquire
  %closed = extractvalue {{ i32, i1 }} %closing, 1
  br i1 %closed, label %done, label %wait
wait:
  %yielded = call i32 @sched_yield()
  br label %close
done:
  call void @leave(ptr %shared)
  ret ptr null
}}

define internal void @help(ptr %shared) #0 {{
  %busy = getelementptr %Shared, ptr %shared, i32 0, i32 3
  %before = atomicrmw add ptr %busy, i32 1 acq_rel
  %late = icmp slt i32 %before, 0
  br i1 %late, label %done, label %join
join:
  %numbers = getelementptr %Shared, ptr %shared, i32 0, i32 4
  %earlier = atomicrmw add ptr %numbers, i32 1 monotonic
  %number = add i32 %earlier, 1
  %buffers.at = getelementptr %Shared, ptr %shared, i32 0, i32 5
  %buffers = load ptr, ptr %buffers.at
  call void @work(ptr %buffers, ptr %shared, i32 %number)
  %after = atomicrmw sub ptr %busy, i32 1 acq_rel
  br label %done
done:
  call void @leave(ptr %shared)
  ret void
}}

define internal void @leave(ptr %shared) #0 {{
  %holders = getelementptr %Shared, ptr %shared, i32 0, i32 2
  %before = atomicrmw sub ptr %holders, i32 1 acq_rel
  %last = icmp eq i32 %before, 1
  br i1 %last, label %free, label %done
free:
  call void @free(ptr %shared)
  br label %done
done:
  ret void
}}

; Copies the data pointer of each buffer in a list, which is not empty.
define internal void @unpack(ptr %list, ptr %into) #0 {{
entry:
  %whole = load %List, ptr %list
  %count = extractvalue %List %whole, 2
  %items = extractvalue %List %whole, 4
  br label %each
each:
  %k = phi i64 [0, %entry], [%next, %each]
  %item.at = getelementptr ptr, ptr %items, i64 %k
  %item = load ptr, ptr %item.at
  %data.at = getelementptr i8, ptr %item, i64 24
  %data = load ptr, ptr %data.at
  %place = getelementptr ptr, ptr %into, i64 %k
  store ptr %data, ptr %place
  %next = add i64 %k, 1
  %again = icmp ult i64 %next, %count
  br i1 %again, label %each, label %done
done:
  ret void
}}

attributes #0 = {{ nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" }}
"""


def register(work: str, inputs: int, outputs: int) -> str:
    """Give XLA a handler for the text of `@work(buffers, next_run, thread)`, whose first buffer
    begins with the number of threads. Its name depends on nothing but the code, so that a program
    in JAX's persistent cache finds it in another process."""
    text = work + _HANDLER.format(inputs=inputs, total=inputs + outputs, minor=_minor_version())
    name = "jqn_" + hashlib.sha256(text.encode()).hexdigest()[:32]
    with _LOCK:
        if name not in _REGISTERED:
            address = load(text.replace("@SYMBOL", f"@{name}"), name)
            try:
                jax.ffi.register_ffi_target(
                    name, jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(address))
                )
            except jax.errors.JaxRuntimeError as error:
                raise Unsupported(f"XLA refuses its handler: {error}") from None
            _REGISTERED.add(name)
    return name


@functools.cache
def _minor_version() -> int:
    """XLA refuses a handler that claims a newer interface than its own."""
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    return min(int(re.findall(r"#define XLA_FFI_API_MINOR (\d+)", header)[0]), NEWEST_MINOR)
