
; What XLA calls on a GPU, in place of @execute. It starts a kernel on XLA's stream, with every
; buffer as a parameter. The second attribute holds the number of blocks.

@not_launched = private constant [57 x i8] c"mprk_jax: CUDA did not launch a kernel, and gave code %d\00"

declare i32 @PyOS_snprintf(ptr, i64, ptr, ...)
declare i32 @cuLaunchKernel(ptr, i32, i32, i32, i32, i32, i32, i32, ptr, ptr, ptr)

define ptr @launch(ptr %frame) nounwind {
start:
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
  br i1 %has_state, label %ask, label %refuse
ask:
  %s1 = load %State, ptr %arguments
  %site = extractvalue %State %s1, 5
  %w0 = insertvalue %Words { i64 32, ptr null, ptr null, ptr null, ptr null }, ptr %context, 2
  store %Words %w0, ptr %arguments
  %streamless = call ptr @invoke(ptr %api, i64 4, ptr %arguments) ; Stream_Get
  %has_stream = icmp eq ptr %streamless, null
  br i1 %has_stream, label %gather, label %refuse
refuse:
  %refusal = phi ptr [%lost, %look], [%streamless, %ask]
  ret ptr %refusal
gather:
  %w1 = load %Words, ptr %arguments
  %stream = extractvalue %Words %w1, 3
  %inputs = extractvalue %Frame %f, 5
  %outputs = extractvalue %Frame %f, 6
  %input_count = extractvalue %List %inputs, 2
  %output_count = extractvalue %List %outputs, 2
  %count = add i64 %input_count, %output_count
  %buffers = alloca ptr, i64 %count
  %parameters = alloca ptr, i64 %count
  %results = call ptr @collect(ptr %buffers, %List %inputs)
  call ptr @collect(ptr %results, %List %outputs)
  br label %point
point:
  %i = phi i64 [0, %gather], [%next, %point]
  %buffer = getelementptr ptr, ptr %buffers, i64 %i
  %parameter = getelementptr ptr, ptr %parameters, i64 %i
  store ptr %buffer, ptr %parameter
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %point, label %go
go:
  %attributes = extractvalue %Frame %f, 7, 5
  %second = getelementptr ptr, ptr %attributes, i64 1
  %attribute = load ptr, ptr %second
  %array = load %Array, ptr %attribute
  %grid = extractvalue %Array %array, 2
  %blocks = load i32, ptr %grid
  %record = load ptr, ptr %site
  %r = load %Record, ptr %record
  %kernel = extractvalue %Record %r, 1
  %lanes = extractvalue %Record %r, 4
  %threads = trunc i64 %lanes to i32
  %status = call i32 @cuLaunchKernel(ptr %kernel, i32 %blocks, i32 1, i32 1, i32 %threads, i32 1, i32 1,
                                     i32 0, ptr %stream, ptr %parameters, ptr null)
  %launched = icmp eq i32 %status, 0
  br i1 %launched, label %nothing, label %complain
complain:
  %message = alloca [80 x i8]
  call i32 (ptr, i64, ptr, ...) @PyOS_snprintf(ptr %message, i64 80, ptr @not_launched, i32 %status)
  %e0 = insertvalue %Error { i64 32, ptr null, ptr null, i32 13 }, ptr %message, 2 ; "internal"
  store %Error %e0, ptr %arguments
  %error = call ptr @invoke(ptr %api, i64 0, ptr %arguments) ; Error_Create
  ret ptr %error
}
