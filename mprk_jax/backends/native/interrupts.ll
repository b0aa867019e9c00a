; Ctrl-C, for code that runs outside Python's interpreter. It is compiled with dispatcher.ll.
;
; Python only notes a signal, and acts at its next bytecode. So a handler of ours goes in front of
; Python's, and counts the signals that will raise KeyboardInterrupt. Kernels watch that count.
; Every call of `signal.signal` removes our handler: while it is there, a signal keeps its meaning.

@watched = external global [0 x i8]     ; the numbers of the signals, and then a zero
@getsignal = external global i8         ; Python's objects
@gettrace = external global i8
@default_int_handler = external global i8
@none = external global i8

@interrupts = internal global i32 0
@raises = internal global [256 x i8] zeroinitializer
@python_handler = internal global ptr null
@error_type = internal global ptr null  ; what the main thread is about to raise
@error_value = internal global ptr null
@error_traceback = internal global ptr null
@one_integer = private constant [2 x i8] c"i\00"

declare i32 @sigaction(i32, ptr, ptr)
declare ptr @PyObject_CallFunction(ptr, ptr, ...)
declare ptr @PyGILState_GetThisThreadState()
declare void @PyEval_SetTrace(ptr, ptr)
declare i32 @PyErr_CheckSignals()
declare void @PyErr_Fetch(ptr, ptr, ptr)
declare void @PyErr_Restore(ptr, ptr, ptr)

define internal void @on_signal(i32 %signal, ptr %details, ptr %context) nounwind {
  %handler = load atomic ptr, ptr @python_handler seq_cst, align 8
  call void %handler(i32 %signal, ptr %details, ptr %context)
  %slot = getelementptr i8, ptr @raises, i32 %signal
  %flag = load atomic i8, ptr %slot seq_cst, align 1
  %count = zext i8 %flag to i32
  atomicrmw add ptr @interrupts, i32 %count seq_cst
  ret void
}

; Fill in the `action` of a signal, which starts with its handler, and say if that is Python's.
; The first function that is met is taken for it. Any other may call ours, and so is left alone.
define internal i1 @is_pythons(i32 %signal, ptr %action) nounwind {
  store ptr null, ptr %action
  call i32 @sigaction(i32 %signal, ptr null, ptr %action)
  %handler = load ptr, ptr %action
  %known = load atomic ptr, ptr @python_handler seq_cst, align 8
  %is_function = icmp ugt ptr %handler, inttoptr (i64 1 to ptr) ; Not SIG_DFL or SIG_IGN.
  %is_first = icmp eq ptr %known, null
  %is_known = icmp eq ptr %handler, %known
  %suits = or i1 %is_first, %is_known
  %result = and i1 %is_function, %suits
  ret i1 %result
}

; The interpreter's lock is taken once after each `signal.signal`. No bytecode runs under it.
define internal void @watch(i32 %signal) nounwind {
  %action = alloca [64 x i64]
  %due = call i1 @is_pythons(i32 %signal, ptr %action)
  br i1 %due, label %lock, label %done
lock:
  %lock_state = call i32 @PyGILState_Ensure()
  %still_due = call i1 @is_pythons(i32 %signal, ptr %action)
  br i1 %still_due, label %install, label %unlock
install:
  %meaning = call ptr (ptr, ptr, ...) @PyObject_CallFunction(ptr @getsignal, ptr @one_integer, i32 %signal)
  %is_default = icmp eq ptr %meaning, @default_int_handler
  call void @Py_DecRef(ptr %meaning)
  %flag = zext i1 %is_default to i8
  %slot = getelementptr i8, ptr @raises, i32 %signal
  store atomic i8 %flag, ptr %slot seq_cst, align 1
  %handler = load ptr, ptr %action
  store atomic ptr %handler, ptr @python_handler seq_cst, align 8
  store ptr @on_signal, ptr %action
  call i32 @sigaction(i32 %signal, ptr %action, ptr null)
  br label %unlock
unlock:
  call void @PyGILState_Release(i32 %lock_state)
  br label %done
done:
  ret void
}

; The count when this `run` of an executable first came to a call, so that a signal between two
; turns of a loop in XLA is seen too. The word `latest` of that call holds the count and the run.
define internal i32 @interrupts_before(ptr %latest, i32 %run) nounwind {
start:
  %word = load atomic i64, ptr %latest monotonic, align 8
  %pair = bitcast i64 %word to <2 x i32>
  %old_count = extractelement <2 x i32> %pair, i32 0
  %old_run = extractelement <2 x i32> %pair, i32 1
  %is_same = icmp eq i32 %old_run, %run
  %is_set = icmp ne i64 %word, -1
  %goes_on = and i1 %is_same, %is_set
  br i1 %goes_on, label %again, label %first
again:
  ret i32 %old_count
first:
  %count = load atomic i32, ptr @interrupts seq_cst, align 4
  %half = insertelement <2 x i32> poison, i32 %count, i32 0
  %whole = insertelement <2 x i32> %half, i32 %run, i32 1
  %new = bitcast <2 x i32> %whole to i64
  store atomic i64 %new, ptr %latest monotonic, align 8
  br label %test
test:
  %place = phi ptr [@watched, %first], [%next, %one]
  %byte = load i8, ptr %place
  %more = icmp ne i8 %byte, 0
  br i1 %more, label %one, label %done
one:
  %signal = zext i8 %byte to i32
  call void @watch(i32 %signal)
  %next = getelementptr i8, ptr %place, i64 1
  br label %test
done:
  ret i32 %count
}

define internal i32 @trace_once(ptr %object, ptr %frame, i32 %event, ptr %argument) nounwind {
  call void @PyEval_SetTrace(ptr null, ptr null)
  %type = load ptr, ptr @error_type
  %value = load ptr, ptr @error_value
  %traceback = load ptr, ptr @error_traceback
  call void @PyErr_Restore(ptr %type, ptr %value, ptr %traceback)
  ret i32 -1
}

; XLA often runs a program on the caller's thread. JAX then raises a kernel's error as a ValueError,
; which would pass `except KeyboardInterrupt` before Python looks at its signals. A trace function
; is called first, and what it raises takes that error's place. A debugger's is left alone.
define internal void @raise_if_interrupted(i32 %before) nounwind {
  %count = load atomic i32, ptr @interrupts seq_cst, align 4
  %quiet = icmp eq i32 %count, %before
  br i1 %quiet, label %done, label %look
look:
  %thread = call ptr @PyGILState_GetThisThreadState()
  %foreign = icmp eq ptr %thread, null
  br i1 %foreign, label %done, label %lock
lock:
  %lock_state = call i32 @PyGILState_Ensure()
  %tracer = call ptr (ptr, ptr, ...) @PyObject_CallFunction(ptr @gettrace, ptr null)
  %is_free = icmp eq ptr %tracer, @none
  call void @Py_DecRef(ptr %tracer)
  br i1 %is_free, label %handle, label %unlock
handle: ; Now, as setting a trace function calls the audit hooks, where the exception would be lost.
  %status = call i32 @PyErr_CheckSignals()
  %raised = icmp ne i32 %status, 0
  br i1 %raised, label %set, label %unlock
set:
  call void @PyErr_Fetch(ptr @error_type, ptr @error_value, ptr @error_traceback)
  call void @PyEval_SetTrace(ptr @trace_once, ptr null)
  br label %unlock
unlock:
  call void @PyGILState_Release(i32 %lock_state)
  br label %done
done:
  ret void
}
