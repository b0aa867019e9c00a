; The one target that XLA calls. It finds a kernel by its digest, and runs it on XLA's threads.
;
; The structures are those of xla/ffi/api/c_api.h, version 0.3. Each starts with its own size and
; a pointer to an extension. %Record and the imported symbols come from dispatcher.py.

%Version = type { i64, ptr, i32, i32 }
%Extension = type { i64, i32, ptr, ptr }           ; size, kind, next, metadata
%Metadata = type { i64, %Version, i32, i64 }       ; size, version, traits, type of the state
%List = type { i64, ptr, i64, ptr, ptr }           ; ..., length, kinds, buffers
%Attributes = type { i64, ptr, i64, ptr, ptr, ptr } ; ..., length, kinds, names, values
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List, %Attributes, ptr }
                                                   ; ..., api, context, stage, ..., future
%Buffer = type { i64, ptr, i32, ptr }              ; ..., type, data
%Array = type { i32, i64, ptr }                    ; type, length, data
%Api = type { i64, ptr, %Version, ptr, [17 x ptr] }
%State = type { i64, ptr, ptr, i32, ptr, ptr }     ; ..., context, stage, type, state
%Error = type { i64, ptr, ptr, i32 }               ; ..., message, code
%Words = type { i64, ptr, ptr, ptr, ptr }          ; the arguments of any other call

%Record = type { i64, ptr, ptr, i64, i64, i64 }    ; users, kernel, data, workspace, lanes, grain
%Site = type { ptr, i64 }                          ; the state of a call: record, latest run
%Run = type { i64, ptr, ptr, i64 }                 ; ..., context, number
%Job = type {
  i64, i64, i64, i64,   ; 0 references, 1 next task, 2 tasks done, 3 tasks
  i64, i64, i32,        ; 4 groups, 5 code of a failure, 6 interrupts at the start
  ptr, ptr, ptr, ptr,   ; 7 api, 8 future, 9 record, 10 sizes of the batch
  [0 x ptr]             ; 11 the buffers, and then those sizes
}

@state_type = external global i64
@version = external global [2 x i32]
@records = external global i8 ; a dict of Python's
@unknown = private constant [102 x i8] c"mprk_jax: this process has not compiled the native kernel. Lower the program here, or use jax.export.\00"
@no_memory = private constant [45 x i8] c"mprk_jax: no memory for a kernel's workspace\00"
@cancelled = private constant [51 x i8] c"mprk_jax: the computation was abandoned at Ctrl-C.\00"

declare ptr @malloc(i64)
declare void @free(ptr)
declare i32 @usleep(i32)
declare i32 @PyGILState_Ensure()
declare void @PyGILState_Release(i32)
declare ptr @PyUnicode_FromStringAndSize(ptr, i64)
declare ptr @PyDict_GetItem(ptr, ptr)
declare ptr @PyLong_AsVoidPtr(ptr)
declare void @PyErr_Clear()
declare void @Py_DecRef(ptr)

; The record of a digest, with one more user, or null.
define internal ptr @acquire(ptr %text, i64 %length) nounwind {
start:
  %lock_state = call i32 @PyGILState_Ensure()
  %digest = call ptr @PyUnicode_FromStringAndSize(ptr %text, i64 %length)
  %unreadable = icmp eq ptr %digest, null
  br i1 %unreadable, label %missing, label %look
look:
  %address = call ptr @PyDict_GetItem(ptr @records, ptr %digest)
  call void @Py_DecRef(ptr %digest)
  %none = icmp eq ptr %address, null
  br i1 %none, label %missing, label %found
missing:
  call void @PyErr_Clear()
  br label %done
found:
  %record = call ptr @PyLong_AsVoidPtr(ptr %address)
  atomicrmw add ptr %record, i64 1 seq_cst
  br label %done
done:
  %result = phi ptr [null, %missing], [%record, %found]
  call void @PyGILState_Release(i32 %lock_state)
  ret ptr %result
}

; XLA calls this when an executable goes.
define void @release(ptr %site) nounwind {
  %record = load ptr, ptr %site
  atomicrmw sub ptr %record, i64 1 seq_cst
  call void @free(ptr %site)
  ret void
}

define internal ptr @invoke(ptr %api, i64 %number, ptr %arguments) nounwind {
  %slot = getelementptr %Api, ptr %api, i64 0, i32 4, i64 %number
  %function = load ptr, ptr %slot
  %error = call ptr %function(ptr %arguments)
  ret ptr %error
}

; A call whose arguments are `count` pointers. It returns the first, as XLA left it, or null.
define internal ptr @request(ptr %api, i64 %number, i64 %count, ptr %a, ptr %b, ptr %c) nounwind {
  %arguments = alloca %Words
  %words = add i64 %count, 2
  %size = mul i64 %words, 8
  %w0 = insertvalue %Words zeroinitializer, i64 %size, 0
  %w1 = insertvalue %Words %w0, ptr %a, 2
  %w2 = insertvalue %Words %w1, ptr %b, 3
  %w3 = insertvalue %Words %w2, ptr %c, 4
  store %Words %w3, ptr %arguments
  %error = call ptr @invoke(ptr %api, i64 %number, ptr %arguments)
  %fine = icmp eq ptr %error, null
  br i1 %fine, label %done, label %failed
done:
  %after = load %Words, ptr %arguments
  %first = extractvalue %Words %after, 2
  ret ptr %first
failed:
  call ptr @request(ptr %api, i64 2, i64 1, ptr %error, ptr null, ptr null) ; Error_Destroy
  ret ptr null
}

; The codes are 1 for "cancelled", 5 for "not found" and 8 for "resource exhausted".
define internal ptr @error(ptr %api, i64 %code) nounwind {
  %arguments = alloca %Error
  %is_cancelled = icmp eq i64 %code, 1
  br i1 %is_cancelled, label %wait, label %make
wait: ; JAX looks for Ctrl-C every 0.2 s while it waits, and should raise that and not this.
  call i32 @usleep(i32 250000)
  br label %make
make:
  %is_unknown = icmp eq i64 %code, 5
  %other = select i1 %is_unknown, ptr @unknown, ptr @no_memory
  %message = select i1 %is_cancelled, ptr @cancelled, ptr %other
  %short = trunc i64 %code to i32
  %e0 = insertvalue %Error { i64 32, ptr null, ptr null, i32 0 }, ptr %message, 2
  %e1 = insertvalue %Error %e0, i32 %short, 3
  store %Error %e1, ptr %arguments
  %error = call ptr @invoke(ptr %api, i64 0, ptr %arguments) ; Error_Create
  ret ptr %error
}

; Whether XLA only asks for the version and the type of the state, which this then tells it.
; It notes XLA's own version.
define internal i1 @answered(ptr %frame) nounwind {
  %slot = getelementptr %Frame, ptr %frame, i64 0, i32 1
  %extension = load ptr, ptr %slot
  %none = icmp eq ptr %extension, null
  br i1 %none, label %no, label %some
some:
  %kind_slot = getelementptr %Extension, ptr %extension, i64 0, i32 1
  %kind = load i32, ptr %kind_slot
  %asks = icmp eq i32 %kind, 1
  br i1 %asks, label %yes, label %no
yes:
  %metadata_slot = getelementptr %Extension, ptr %extension, i64 0, i32 3
  %metadata = load ptr, ptr %metadata_slot
  %old = load %Metadata, ptr %metadata
  %type = load i64, ptr @state_type
  %m0 = insertvalue %Metadata %old, %Version { i64 24, ptr null, i32 0, i32 3 }, 1
  %m1 = insertvalue %Metadata %m0, i32 0, 2
  %m2 = insertvalue %Metadata %m1, i64 %type, 3
  store %Metadata %m2, ptr %metadata
  %api_slot = getelementptr %Frame, ptr %frame, i64 0, i32 2
  %api = load ptr, ptr %api_slot
  %version_slot = getelementptr %Api, ptr %api, i64 0, i32 2, i32 2
  %version = load [2 x i32], ptr %version_slot
  store [2 x i32] %version, ptr @version
  ret i1 true
no:
  ret i1 false
}

; Once for each executable. The first attribute is the digest.
define ptr @instantiate(ptr %frame) nounwind {
  %arguments = alloca %State
  %asked = call i1 @answered(ptr %frame)
  br i1 %asked, label %nothing, label %look
nothing:
  ret ptr null
look:
  %f = load %Frame, ptr %frame
  %api = extractvalue %Frame %f, 2
  %context = extractvalue %Frame %f, 3
  %attributes = extractvalue %Frame %f, 7, 5
  %digest = load ptr, ptr %attributes
  %span = load { ptr, i64 }, ptr %digest
  %text = extractvalue { ptr, i64 } %span, 0
  %length = extractvalue { ptr, i64 } %span, 1
  %site = call ptr @malloc(i64 16)
  %exhausted = icmp eq ptr %site, null
  br i1 %exhausted, label %refuse, label %find
find:
  %record = call ptr @acquire(ptr %text, i64 %length)
  %missing = icmp eq ptr %record, null
  br i1 %missing, label %refuse, label %keep
refuse:
  %code = phi i64 [8, %look], [5, %find]
  call void @free(ptr %site)
  %refusal = call ptr @error(ptr %api, i64 %code)
  ret ptr %refusal
keep:
  %unused = insertvalue %Site { ptr null, i64 -1 }, ptr %record, 0
  store %Site %unused, ptr %site
  %s0 = insertvalue %State { i64 48, ptr null, ptr null, i32 0, ptr @state_type, ptr null }, ptr %context, 2
  %s1 = insertvalue %State %s0, ptr %site, 5
  store %State %s1, ptr %arguments
  %error = call ptr @invoke(ptr %api, i64 7, ptr %arguments) ; State_Set
  ret ptr %error
}

; Copy the data pointers of a list of buffers, and return the place after them.
define internal ptr @collect(ptr %target, %List %list) nounwind {
start:
  %length = extractvalue %List %list, 2
  %buffers = extractvalue %List %list, 4
  br label %test
test:
  %i = phi i64 [0, %start], [%next, %copy]
  %place = getelementptr ptr, ptr %target, i64 %i
  %more = icmp slt i64 %i, %length
  br i1 %more, label %copy, label %done
copy:
  %slot = getelementptr ptr, ptr %buffers, i64 %i
  %buffer = load ptr, ptr %slot
  %data_slot = getelementptr %Buffer, ptr %buffer, i64 0, i32 3
  %data = load ptr, ptr %data_slot
  store ptr %data, ptr %place
  %next = add i64 %i, 1
  br label %test
done:
  ret ptr %place
}

; Copy the sizes of the batch, and return their product.
define internal i64 @members(ptr %target, i64 %length, ptr %sizes) nounwind {
start:
  br label %test
test:
  %i = phi i64 [0, %start], [%next, %copy]
  %product = phi i64 [1, %start], [%more_members, %copy]
  %more = icmp slt i64 %i, %length
  br i1 %more, label %copy, label %done
copy:
  %slot = getelementptr i64, ptr %sizes, i64 %i
  %place = getelementptr i64, ptr %target, i64 %i
  %size = load i64, ptr %slot
  store i64 %size, ptr %place
  %more_members = mul i64 %product, %size
  %next = add i64 %i, 1
  br label %test
done:
  ret i64 %product
}

define internal i64 @divide_up(i64 %a, i64 %b) nounwind {
  %almost = sub i64 %b, 1
  %raised = add i64 %a, %almost
  %quotient = udiv i64 %raised, %b
  ret i64 %quotient
}

; Take tasks until none is left. A helper may start when the call is long over, so it touches
; nothing but the job until it has a task. Whoever ends the last task completes the future.
define internal void @work(ptr %job) nounwind {
start:
  %next_slot = getelementptr %Job, ptr %job, i64 0, i32 1
  %done_slot = getelementptr %Job, ptr %job, i64 0, i32 2
  %tasks_slot = getelementptr %Job, ptr %job, i64 0, i32 3
  %groups_slot = getelementptr %Job, ptr %job, i64 0, i32 4
  %failure_slot = getelementptr %Job, ptr %job, i64 0, i32 5
  %interrupts_slot = getelementptr %Job, ptr %job, i64 0, i32 6
  %api_slot = getelementptr %Job, ptr %job, i64 0, i32 7
  %future_slot = getelementptr %Job, ptr %job, i64 0, i32 8
  %record_slot = getelementptr %Job, ptr %job, i64 0, i32 9
  %sizes_slot = getelementptr %Job, ptr %job, i64 0, i32 10
  %buffers = getelementptr %Job, ptr %job, i64 0, i32 11
  %tasks = load i64, ptr %tasks_slot
  %first_task = atomicrmw add ptr %next_slot, i64 1 seq_cst
  %any = icmp slt i64 %first_task, %tasks
  br i1 %any, label %prepare, label %idle
idle:
  ret void
prepare:
  %record = load ptr, ptr %record_slot
  %r = load %Record, ptr %record
  %kernel = extractvalue %Record %r, 1
  %data = extractvalue %Record %r, 2
  %bytes = extractvalue %Record %r, 3
  %grain = extractvalue %Record %r, 5
  %groups = load i64, ptr %groups_slot
  %sizes = load ptr, ptr %sizes_slot
  %interrupts_before = load i32, ptr %interrupts_slot
  %padded = add i64 %bytes, 64
  %memory = call ptr @malloc(i64 %padded)
  %address = ptrtoint ptr %memory to i64
  %negated = sub i64 0, %address
  %gap = and i64 %negated, 63
  %workspace = getelementptr i8, ptr %memory, i64 %gap
  %exhausted = icmp eq ptr %memory, null
  br label %take
take:
  %task = phi i64 [%first_task, %prepare], [%next_task, %again]
  br i1 %exhausted, label %fail, label %run
fail:
  %code = select i1 %exhausted, i64 8, i64 1
  store atomic i64 %code, ptr %failure_slot seq_cst, align 8
  br label %count
run:
  %first = mul i64 %task, %grain
  %end = add i64 %first, %grain
  %is_inside = icmp slt i64 %end, %groups
  %stop = select i1 %is_inside, i64 %end, i64 %groups
  %complete = call i1 %kernel(ptr %buffers, ptr %sizes, ptr %data, ptr %workspace,
                              i64 %first, i64 %stop, ptr @interrupts, i32 %interrupts_before)
  br i1 %complete, label %count, label %fail
count:
  %before = atomicrmw add ptr %done_slot, i64 1 seq_cst
  %done = add i64 %before, 1
  %is_last = icmp eq i64 %done, %tasks
  br i1 %is_last, label %finish, label %again
again:
  %next_task = atomicrmw add ptr %next_slot, i64 1 seq_cst
  %more = icmp slt i64 %next_task, %tasks
  br i1 %more, label %take, label %leave
leave:
  call void @free(ptr %memory)
  ret void
finish:
  call void @free(ptr %memory)
  %api = load ptr, ptr %api_slot
  %future = load ptr, ptr %future_slot
  %alone = icmp eq ptr %future, null
  br i1 %alone, label %idle, label %report
report:
  %failure = load atomic i64, ptr %failure_slot seq_cst, align 8
  %fine = icmp eq i64 %failure, 0
  br i1 %fine, label %succeed, label %complain
succeed:
  call ptr @request(ptr %api, i64 14, i64 1, ptr %future, ptr null, ptr null) ; Future_SetAvailable
  ret void
complain:
  %error = call ptr @error(ptr %api, i64 %failure)
  call ptr @request(ptr %api, i64 15, i64 2, ptr %future, ptr %error, ptr null) ; Future_SetError
  ret void
}

define internal void @drop(ptr %job) nounwind {
  %references = atomicrmw sub ptr %job, i64 1 seq_cst
  %is_last = icmp eq i64 %references, 1
  br i1 %is_last, label %last, label %done
last:
  call void @free(ptr %job)
  br label %done
done:
  ret void
}

define internal void @help(ptr %job) nounwind {
  call void @work(ptr %job)
  call void @drop(ptr %job)
  ret void
}

; Ask XLA's other threads to help. Nobody waits for them, so a busy pool cannot deadlock.
define internal void @recruit(ptr %frame, ptr %api, ptr %context, ptr %job, i64 %tasks) nounwind {
start:
  %threads_slot = alloca i64
  store i64 1, ptr %threads_slot
  %several = icmp sgt i64 %tasks, 1
  br i1 %several, label %ask, label %done
ask:
  call ptr @request(ptr %api, i64 12, i64 2, ptr %context, ptr %threads_slot, ptr null) ; NumThreads
  %threads = load i64, ptr %threads_slot
  %fewer = icmp slt i64 %threads, %tasks
  %workers = select i1 %fewer, i64 %threads, i64 %tasks
  %shares = icmp sgt i64 %workers, 1
  br i1 %shares, label %promise, label %done
promise:
  %future = call ptr @request(ptr %api, i64 13, i64 1, ptr null, ptr null, ptr null) ; Future_Create
  %in_frame = getelementptr %Frame, ptr %frame, i64 0, i32 8
  %in_job = getelementptr %Job, ptr %job, i64 0, i32 8
  store ptr %future, ptr %in_frame
  store ptr %future, ptr %in_job
  %none = icmp eq ptr %future, null
  br i1 %none, label %done, label %schedule
schedule:
  %i = phi i64 [1, %promise], [%next, %scheduled]
  atomicrmw add ptr %job, i64 1 seq_cst
  %accepted = call ptr @request(ptr %api, i64 11, i64 3, ptr %context, ptr @help, ptr %job) ; Schedule
  %refused = icmp eq ptr %accepted, null
  br i1 %refused, label %undo, label %scheduled
undo:
  call void @drop(ptr %job)
  br label %done
scheduled:
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %workers
  br i1 %more, label %schedule, label %done
done:
  ret void
}

; What tells one run of an executable from the next.
define internal i32 @run_of(ptr %api, ptr %context) nounwind {
  %arguments = alloca %Run
  %asked = insertvalue %Run { i64 32, ptr null, ptr null, i64 0 }, ptr %context, 2
  store %Run %asked, ptr %arguments
  call ptr @invoke(ptr %api, i64 16, ptr %arguments) ; RunId_Get
  %answer = load %Run, ptr %arguments
  %number = extractvalue %Run %answer, 3
  %short = trunc i64 %number to i32
  ret i32 %short
}

; The second attribute holds the sizes of the batch.
define ptr @execute(ptr %frame) nounwind {
  %arguments = alloca %State
  %asked = call i1 @answered(ptr %frame)
  br i1 %asked, label %nothing, label %look
nothing:
  ret ptr null
look:
  %f = load %Frame, ptr %frame
  %api = extractvalue %Frame %f, 2
  %context = extractvalue %Frame %f, 3
  %s0 = insertvalue %State { i64 48, ptr null, ptr null, i32 0, ptr @state_type, ptr null }, ptr %context, 2
  store %State %s0, ptr %arguments
  %lost = call ptr @invoke(ptr %api, i64 8, ptr %arguments) ; State_Get
  %has_state = icmp eq ptr %lost, null
  br i1 %has_state, label %allocate, label %stateless
stateless:
  ret ptr %lost
allocate:
  %s1 = load %State, ptr %arguments
  %site = extractvalue %State %s1, 5
  %record = load ptr, ptr %site
  %inputs = extractvalue %Frame %f, 5
  %outputs = extractvalue %Frame %f, 6
  %attributes = extractvalue %Frame %f, 7, 5
  %second = getelementptr ptr, ptr %attributes, i64 1
  %attribute = load ptr, ptr %second
  %array = load %Array, ptr %attribute
  %levels = extractvalue %Array %array, 1
  %given_sizes = extractvalue %Array %array, 2
  %input_count = extractvalue %List %inputs, 2
  %output_count = extractvalue %List %outputs, 2
  %buffer_count = add i64 %input_count, %output_count
  %words = add i64 %buffer_count, %levels
  %job_end = getelementptr %Job, ptr null, i64 0, i32 11, i64 %words
  %job_bytes = ptrtoint ptr %job_end to i64
  %job = call ptr @malloc(i64 %job_bytes)
  %exhausted = icmp eq ptr %job, null
  br i1 %exhausted, label %complain, label %describe
describe:
  %buffers = getelementptr %Job, ptr %job, i64 0, i32 11
  %results = call ptr @collect(ptr %buffers, %List %inputs)
  %sizes = call ptr @collect(ptr %results, %List %outputs)
  %members = call i64 @members(ptr %sizes, i64 %levels, ptr %given_sizes)
  %r = load %Record, ptr %record
  %lanes = extractvalue %Record %r, 4
  %grain = extractvalue %Record %r, 5
  %groups = call i64 @divide_up(i64 %members, i64 %lanes)
  %tasks = call i64 @divide_up(i64 %groups, i64 %grain)
  %latest = getelementptr %Site, ptr %site, i64 0, i32 1
  %run = call i32 @run_of(ptr %api, ptr %context)
  %interrupts = call i32 @interrupts_before(ptr %latest, i32 %run)
  %j0 = insertvalue %Job zeroinitializer, i64 1, 0
  %j1 = insertvalue %Job %j0, i64 %tasks, 3
  %j2 = insertvalue %Job %j1, i64 %groups, 4
  %j3 = insertvalue %Job %j2, i32 %interrupts, 6
  %j4 = insertvalue %Job %j3, ptr %api, 7
  %j5 = insertvalue %Job %j4, ptr %record, 9
  %j6 = insertvalue %Job %j5, ptr %sizes, 10
  store %Job %j6, ptr %job
  call void @recruit(ptr %frame, ptr %api, ptr %context, ptr %job, i64 %tasks)
  call void @work(ptr %job)
  call void @raise_if_interrupted(i32 %interrupts)
  %failure_slot = getelementptr %Job, ptr %job, i64 0, i32 5
  %future_slot = getelementptr %Job, ptr %job, i64 0, i32 8
  %failure = load atomic i64, ptr %failure_slot seq_cst, align 8
  %future = load ptr, ptr %future_slot
  call void @drop(ptr %job)
  %alone = icmp eq ptr %future, null
  %failed = icmp ne i64 %failure, 0
  %says_so = and i1 %alone, %failed
  br i1 %says_so, label %complain, label %nothing
complain:
  %code = phi i64 [8, %allocate], [%failure, %describe]
  %error = call ptr @error(ptr %api, i64 %code)
  ret ptr %error
}
