"""Starting a helper process on Windows, where a job object does the work of a process group."""

import ctypes
import functools
import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from ctypes import wintypes
from typing import Any

assert sys.platform == "win32"

_EXTENDED_LIMITS, _KILL_ON_JOB_CLOSE = 9, 0x2000
_SET_QUOTA_AND_TERMINATE = 0x0101
_KERNEL = ctypes.WinDLL("kernel32")
_KERNEL.CreateJobObjectW.restype = _KERNEL.OpenProcess.restype = wintypes.HANDLE
_STARTING = threading.Lock()


class _JobLimits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION, of which only the flags are set."""

    _fields_ = (
        ("time_limits", ctypes.c_int64 * 2),
        ("flags", wintypes.DWORD),
        ("working_set", ctypes.c_size_t * 2),
        ("processes", wintypes.DWORD),
        ("affinity", ctypes.c_size_t),
        ("priority", wintypes.DWORD * 2),
        ("io_counters", ctypes.c_uint64 * 6),
        ("memory", ctypes.c_size_t * 4),
    )


def start_helper(command: list[str], handles: Sequence[int], **options: Any) -> "subprocess.Popen[bytes]":
    """Start a process that inherits `handles`, gets no Ctrl-C, and ends with this one, as do any that it starts."""
    startup = subprocess.STARTUPINFO(lpAttributeList={"handle_list": list(handles)})
    with _STARTING:  # threads may be passing on the same file
        try:
            for handle in handles:
                os.set_handle_inheritable(handle, True)
            flags = subprocess.CREATE_NEW_PROCESS_GROUP
            process = subprocess.Popen(command, startupinfo=startup, creationflags=flags, **options)
        finally:
            for handle in handles:
                os.set_handle_inheritable(handle, False)
        child = wintypes.HANDLE(_KERNEL.OpenProcess(_SET_QUOTA_AND_TERMINATE, False, process.pid))
        _KERNEL.AssignProcessToJobObject(_job(), child)
        _KERNEL.CloseHandle(child)
    return process


@functools.cache
def _job() -> wintypes.HANDLE:
    """A job whose processes are killed when this one ends, since only this one holds its handle."""
    job, limits = wintypes.HANDLE(_KERNEL.CreateJobObjectW(None, None)), _JobLimits(flags=_KILL_ON_JOB_CLOSE)
    _KERNEL.SetInformationJobObject(job, _EXTENDED_LIMITS, ctypes.byref(limits), ctypes.sizeof(limits))
    return job
