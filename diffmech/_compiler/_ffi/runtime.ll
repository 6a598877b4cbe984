; The handlers that XLA calls for every kernel. The structures are those of jaxlib's
; include/xla/ffi/api/c_api.h, as far as they are used, and each begins with its size and an extension.
; A name after a dollar sign is the number of that function in XLA's table.

%List = type { i64, ptr, i64, ptr, ptr }             ; count, kinds, items
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List, { i64, ptr, i64, ptr, ptr, ptr }, ptr }
                                                     ; api, context, stage, arguments, results, attributes, future
%Buffer = type { i64, ptr, i32, ptr }                ; dtype, data
%Extension = type { i64, i32, ptr, ptr }             ; size, kind, next, metadata
%Metadata = type { i64, { i64, ptr, i32, i32 }, i32, i64 }   ; size, version, traits, type of the state
%Api = type { i64, ptr, { i64, ptr, i32, i32 }, ptr, [16 x ptr] }

; These two are ours. `_registry.py` has a Kernel too, and `_native.py` reads the start of a Job.
%Kernel = type { ptr, i64, ptr, i64, i64, i64 }      ; next, key, function, workers, bytes for each, users
%Job = type { i64, ptr, i64, i64, i64, i64, ptr, ptr, ptr, ptr, [6 x i64], [0 x ptr] }
  ; next member, poll, stopped, interrupts seen, workers begun, workers left, kernel, api, future,
  ; scratch, padding, buffers

; Python sets these when it loads the runtime.
@kernels = global ptr null
@version = global [2 x i32] zeroinitializer
@state_type = global i64 0
@state_info = global { i64, ptr, ptr } { i64 24, ptr null, ptr @release }
@get_handler = global ptr null          ; PyOS_getsig
@set_handler = global ptr null          ; PyOS_setsig
@pythons_handler = global ptr null      ; the C function that marks a signal as pending
@pythons_choice = global ptr null       ; returns the Python function that SIGINT will call
@default_choice = global ptr null       ; the one that raises KeyboardInterrupt
@check_signals = global ptr null        ; PyErr_CheckSignals
@set_tracer = global ptr null           ; PyEval_SetTrace
@get_tracer = global ptr null           ; sys.gettrace
@no_tracer = global ptr null            ; None
@trace_once = global ptr null           ; takes the GIL, and makes `raise_pending` this thread's tracer

@interrupts = internal global i64 0
@absent = internal constant [136 x i8] c"A diffmech kernel runs only in the process that compiled it. To serialise a program, trace it inside diffmech.solvers.backend('xla').\00\00\00"
@cancelled = internal constant [33 x i8] c"The integration was interrupted.\00"

; Calls function number `which` of XLA's table, with a request of `count` words after its size and
; extension. Returns the error, and the last word, which may be an answer.
define internal { ptr, ptr } @request(ptr %api, i64 %which, i64 %count, ptr %a, ptr %b, ptr %c, ptr %d) {
  %words = alloca [6 x ptr]
  %bytes = shl i64 %count, 3
  %size = add i64 %bytes, 16
  %v0 = insertvalue { i64, ptr, ptr, ptr, ptr, ptr } zeroinitializer, i64 %size, 0
  %v1 = insertvalue { i64, ptr, ptr, ptr, ptr, ptr } %v0, ptr %a, 2
  %v2 = insertvalue { i64, ptr, ptr, ptr, ptr, ptr } %v1, ptr %b, 3
  %v3 = insertvalue { i64, ptr, ptr, ptr, ptr, ptr } %v2, ptr %c, 4
  %v4 = insertvalue { i64, ptr, ptr, ptr, ptr, ptr } %v3, ptr %d, 5
  store { i64, ptr, ptr, ptr, ptr, ptr } %v4, ptr %words
  %entry = getelementptr %Api, ptr %api, i64 0, i32 4, i64 %which
  %function = load ptr, ptr %entry
  %error = call ptr %function(ptr %words)
  %place = add i64 %count, 1
  %last = getelementptr ptr, ptr %words, i64 %place
  %answer = load ptr, ptr %last
  %r0 = insertvalue { ptr, ptr } poison, ptr %error, 0
  %r1 = insertvalue { ptr, ptr } %r0, ptr %answer, 1
  ret { ptr, ptr } %r1
}

define internal ptr @new_error(ptr %api, ptr %message) {
  %cancelled = inttoptr i64 1 to ptr
  %made = call { ptr, ptr } @request(ptr %api, i64 $Error_Create, i64 2, ptr %message, ptr %cancelled, ptr null, ptr null)
  %error = extractvalue { ptr, ptr } %made, 0
  ret ptr %error
}

; XLA first calls each handler only to ask for its version. Returns whether this is that call.
define internal i1 @describe(ptr %frame) {
  %extension.at = getelementptr %Frame, ptr %frame, i64 0, i32 1
  %extension = load ptr, ptr %extension.at
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %no, label %check
check:
  %kind.at = getelementptr %Extension, ptr %extension, i64 0, i32 1
  %kind = load i32, ptr %kind.at
  %asked = icmp eq i32 %kind, 1
  br i1 %asked, label %answer, label %no
answer:
  %metadata.at = getelementptr %Extension, ptr %extension, i64 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %version.at = getelementptr %Metadata, ptr %metadata, i64 0, i32 1, i32 2
  %version = load [2 x i32], ptr @version
  store [2 x i32] %version, ptr %version.at
  %traits.at = getelementptr %Metadata, ptr %metadata, i64 0, i32 2
  store i32 0, ptr %traits.at
  %type.at = getelementptr %Metadata, ptr %metadata, i64 0, i32 3
  %type = load i64, ptr @state_type
  store i64 %type, ptr %type.at
  ret i1 true
no:
  ret i1 false
}

; When a program is compiled: finds the kernel whose key is the one attribute, and counts a user.
define ptr @instantiate(ptr %frame) {
start:
  %described = call i1 @describe(ptr %frame)
  br i1 %described, label %nothing, label %begin
nothing:
  ret ptr null
begin:
  %api.at = getelementptr %Frame, ptr %frame, i64 0, i32 2
  %api = load ptr, ptr %api.at
  %attributes.at = getelementptr %Frame, ptr %frame, i64 0, i32 7, i32 5
  %attributes = load ptr, ptr %attributes.at
  %scalar = load ptr, ptr %attributes
  %key.at.at = getelementptr ptr, ptr %scalar, i64 1
  %key.at = load ptr, ptr %key.at.at
  %key = load i64, ptr %key.at
  br label %search
search:
  %link = phi ptr [@kernels, %begin], [%kernel, %compare]
  %kernel = load atomic ptr, ptr %link acquire, align 8
  %ended = icmp eq ptr %kernel, null
  br i1 %ended, label %missing, label %compare
compare:
  %own.at = getelementptr %Kernel, ptr %kernel, i64 0, i32 1
  %own = load i64, ptr %own.at
  %same = icmp eq i64 %own, %key
  br i1 %same, label %found, label %search
missing:
  %error = call ptr @new_error(ptr %api, ptr @absent)
  ret ptr %error
found:
  %users = getelementptr %Kernel, ptr %kernel, i64 0, i32 5
  %before = atomicrmw add ptr %users, i64 1 seq_cst
  %context.at = getelementptr %Frame, ptr %frame, i64 0, i32 3
  %context = load ptr, ptr %context.at
  %set = call { ptr, ptr } @request(ptr %api, i64 $State_Set, i64 4, ptr %context, ptr null, ptr @state_type, ptr %kernel)
  %refusal = extractvalue { ptr, ptr } %set, 0
  ret ptr %refusal
}

; When that program is destroyed.
define internal void @release(ptr %kernel) {
  %users = getelementptr %Kernel, ptr %kernel, i64 0, i32 5
  %before = atomicrmw sub ptr %users, i64 1 seq_cst
  ret void
}

; Writes the data pointers of a list of buffers from `target` on, and returns the place after them.
define internal ptr @collect(ptr %list, ptr %target) {
start:
  %count.at = getelementptr %List, ptr %list, i64 0, i32 2
  %count = load i64, ptr %count.at
  %items.at = getelementptr %List, ptr %list, i64 0, i32 4
  %items = load ptr, ptr %items.at
  br label %each
each:
  %i = phi i64 [0, %start], [%next, %each]
  %item.at = getelementptr ptr, ptr %items, i64 %i
  %item = load ptr, ptr %item.at
  %data.at = getelementptr %Buffer, ptr %item, i64 0, i32 3
  %data = load ptr, ptr %data.at
  %place = getelementptr ptr, ptr %target, i64 %i
  store ptr %data, ptr %place
  %next = add i64 %i, 1
  %more = icmp ult i64 %next, %count
  br i1 %more, label %each, label %end
end:
  %after = getelementptr ptr, ptr %target, i64 %count
  ret ptr %after
}

; The last result is working memory: the job, the buffers' pointers, and then each worker's scratch.
define ptr @execute(ptr %frame) {
start:
  %threads = alloca i64
  %described = call i1 @describe(ptr %frame)
  br i1 %described, label %nothing, label %begin
nothing:
  ret ptr null
begin:
  %api.at = getelementptr %Frame, ptr %frame, i64 0, i32 2
  %api = load ptr, ptr %api.at
  %context.at = getelementptr %Frame, ptr %frame, i64 0, i32 3
  %context = load ptr, ptr %context.at
  %got = call { ptr, ptr } @request(ptr %api, i64 $State_Get, i64 4, ptr %context, ptr null, ptr @state_type, ptr null)
  %refusal = extractvalue { ptr, ptr } %got, 0
  %refused = icmp ne ptr %refusal, null
  br i1 %refused, label %fail, label %prepare
fail:
  ret ptr %refusal
prepare:
  %kernel = extractvalue { ptr, ptr } %got, 1
  %arguments = getelementptr %Frame, ptr %frame, i64 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i64 0, i32 6
  %count.at = getelementptr %List, ptr %results, i64 0, i32 2
  %count = load i64, ptr %count.at
  %items.at = getelementptr %List, ptr %results, i64 0, i32 4
  %items = load ptr, ptr %items.at
  %last = sub i64 %count, 1
  %memory.at = getelementptr ptr, ptr %items, i64 %last
  %memory = load ptr, ptr %memory.at
  %job.at = getelementptr %Buffer, ptr %memory, i64 0, i32 3
  %job = load ptr, ptr %job.at
  %buffers = getelementptr %Job, ptr %job, i64 0, i32 11
  %middle = call ptr @collect(ptr %arguments, ptr %buffers)
  %end = call ptr @collect(ptr %results, ptr %middle)
  %end.number = ptrtoint ptr %end to i64
  %beyond = add i64 %end.number, 63
  %aligned = and i64 %beyond, -64
  %scratch = inttoptr i64 %aligned to ptr
  %workers.at = getelementptr %Kernel, ptr %kernel, i64 0, i32 3
  %workers = load i64, ptr %workers.at
  %seen = load atomic i64, ptr @interrupts monotonic, align 8
  %j0 = insertvalue { i64, ptr, i64, i64, i64, i64, ptr, ptr, ptr, ptr } zeroinitializer, ptr @poll, 1
  %j1 = insertvalue { i64, ptr, i64, i64, i64, i64, ptr, ptr, ptr, ptr } %j0, i64 %seen, 3
  %j2 = insertvalue { i64, ptr, i64, i64, i64, i64, ptr, ptr, ptr, ptr } %j1, i64 %workers, 5
  %j3 = insertvalue { i64, ptr, i64, i64, i64, i64, ptr, ptr, ptr, ptr } %j2, ptr %kernel, 6
  %j4 = insertvalue { i64, ptr, i64, i64, i64, i64, ptr, ptr, ptr, ptr } %j3, ptr %api, 7
  %j5 = insertvalue { i64, ptr, i64, i64, i64, i64, ptr, ptr, ptr, ptr } %j4, ptr %scratch, 9
  store { i64, ptr, i64, i64, i64, i64, ptr, ptr, ptr, ptr } %j5, ptr %job
  %several = icmp ugt i64 %workers, 1
  br i1 %several, label %pool, label %alone
pool:
  %asked = call { ptr, ptr } @request(ptr %api, i64 $ThreadPool_NumThreads, i64 2, ptr %context, ptr %threads, ptr null, ptr null)
  %no.pool = extractvalue { ptr, ptr } %asked, 0
  %has.pool = icmp eq ptr %no.pool, null
  br i1 %has.pool, label %share, label %forget
forget:
  %forgotten = call { ptr, ptr } @request(ptr %api, i64 $Error_Destroy, i64 1, ptr %no.pool, ptr null, ptr null, ptr null)
  br label %alone
alone:
  call void @run(ptr %job)
  %outcome = call ptr @outcome(ptr %job)
  %failed = icmp ne ptr %outcome, null
  call void @prepare_interrupt(i1 %failed)
  ret ptr %outcome
share:  ; No worker waits for another. The last to finish tells XLA, through a future.
  %created = call { ptr, ptr } @request(ptr %api, i64 $Future_Create, i64 1, ptr null, ptr null, ptr null, ptr null)
  %future = extractvalue { ptr, ptr } %created, 1
  %future.own = getelementptr %Job, ptr %job, i64 0, i32 8
  store ptr %future, ptr %future.own
  %future.at = getelementptr %Frame, ptr %frame, i64 0, i32 8
  store ptr %future, ptr %future.at
  br label %schedule
schedule:
  %scheduled = phi i64 [1, %share], [%next, %schedule]
  %sent = call { ptr, ptr } @request(ptr %api, i64 $ThreadPool_Schedule, i64 3, ptr %context, ptr @work, ptr %job, ptr null)
  %next = add i64 %scheduled, 1
  %more = icmp ult i64 %next, %workers
  br i1 %more, label %schedule, label %join
join:
  %stopped = call i1 @work(ptr %job)
  call void @prepare_interrupt(i1 %stopped)
  ret ptr null
}

define internal void @run(ptr %job) {
  %begun.at = getelementptr %Job, ptr %job, i64 0, i32 4
  %number = atomicrmw add ptr %begun.at, i64 1 monotonic
  %kernel.at = getelementptr %Job, ptr %job, i64 0, i32 6
  %kernel = load ptr, ptr %kernel.at
  %function.at = getelementptr %Kernel, ptr %kernel, i64 0, i32 2
  %function = load ptr, ptr %function.at
  %bytes.at = getelementptr %Kernel, ptr %kernel, i64 0, i32 4
  %bytes = load i64, ptr %bytes.at
  %all.at = getelementptr %Job, ptr %job, i64 0, i32 9
  %all = load ptr, ptr %all.at
  %offset = mul i64 %number, %bytes
  %scratch = getelementptr i8, ptr %all, i64 %offset
  %buffers = getelementptr %Job, ptr %job, i64 0, i32 11
  call void %function(ptr %job, ptr %buffers, ptr %scratch)
  ret void
}

define internal ptr @outcome(ptr %job) {
  %stopped.at = getelementptr %Job, ptr %job, i64 0, i32 2
  %stopped = load atomic i64, ptr %stopped.at monotonic, align 8
  %well = icmp eq i64 %stopped, 0
  br i1 %well, label %fine, label %cancel
fine:
  ret ptr null
cancel:
  %api.at = getelementptr %Job, ptr %job, i64 0, i32 7
  %api = load ptr, ptr %api.at
  %error = call ptr @new_error(ptr %api, ptr @cancelled)
  ret ptr %error
}

; Returns whether it was stopped. Once it has left, the job may be gone.
define internal i1 @work(ptr %job) {
  call void @run(ptr %job)
  %stopped.at = getelementptr %Job, ptr %job, i64 0, i32 2
  %stopped = load atomic i64, ptr %stopped.at monotonic, align 8
  %left.at = getelementptr %Job, ptr %job, i64 0, i32 5
  %left = atomicrmw sub ptr %left.at, i64 1 acq_rel
  %last = icmp eq i64 %left, 1
  br i1 %last, label %report, label %end
report:
  %api.at = getelementptr %Job, ptr %job, i64 0, i32 7
  %api = load ptr, ptr %api.at
  %future.at = getelementptr %Job, ptr %job, i64 0, i32 8
  %future = load ptr, ptr %future.at
  %error = call ptr @outcome(ptr %job)
  %well = icmp eq ptr %error, null
  %which = select i1 %well, i64 $Future_SetAvailable, i64 $Future_SetError
  %count = select i1 %well, i64 1, i64 2
  %told = call { ptr, ptr } @request(ptr %api, i64 %which, i64 %count, ptr %future, ptr %error, ptr null, ptr null)
  br label %end
end:
  %result = icmp ne i64 %stopped, 0
  ret i1 %result
}

; Python only notes a SIGINT, where no other thread can see it. So a kernel that has run for a while
; puts this in front of Python's handler.
define internal void @on_interrupt(i32 %signal) {
  %before = atomicrmw add ptr @interrupts, i64 1 monotonic
  %handler = load ptr, ptr @pythons_handler
  call void %handler(i32 %signal)
  ret void
}

; Whether to stop: there has been a SIGINT, and it will raise KeyboardInterrupt.
define internal i1 @poll(ptr %job) {
  %get = load ptr, ptr @get_handler
  %present = call ptr %get(i32 2)
  %pythons = load ptr, ptr @pythons_handler
  %unwatched = icmp eq ptr %present, %pythons
  br i1 %unwatched, label %watch, label %compare
watch:
  %set = load ptr, ptr @set_handler
  %replaced = call ptr %set(i32 2, ptr @on_interrupt)
  br label %compare
compare:
  %stopped.at = getelementptr %Job, ptr %job, i64 0, i32 2
  %seen.at = getelementptr %Job, ptr %job, i64 0, i32 3
  %now = load atomic i64, ptr @interrupts monotonic, align 8
  %seen = atomicrmw xchg ptr %seen.at, i64 %now monotonic
  %new = icmp ult i64 %seen, %now
  br i1 %new, label %decide, label %end
decide:
  %choose = load ptr, ptr @pythons_choice
  %choice = call ptr %choose()
  %default = load ptr, ptr @default_choice
  %raises = icmp eq ptr %choice, %default
  br i1 %raises, label %stop, label %end
stop:
  store atomic i64 1, ptr %stopped.at monotonic, align 8
  br label %end
end:
  %stopped = load atomic i64, ptr %stopped.at monotonic, align 8
  %result = icmp ne i64 %stopped, 0
  ret i1 %result
}

; JAX turns our error into a ValueError, which would get past `except KeyboardInterrupt` before Python
; next looks for signals. A tracer is the one thing that runs in between, and its exception replaces
; the other. A debugger's own tracer is left in place.
define internal void @prepare_interrupt(i1 %stopped) {
  br i1 %stopped, label %check, label %end
check:
  %get = load ptr, ptr @get_tracer
  %present = call ptr %get()
  %none = load ptr, ptr @no_tracer
  %vacant = icmp eq ptr %present, %none
  br i1 %vacant, label %trace, label %end
trace:
  %set = load ptr, ptr @trace_once
  call void %set()
  br label %end
end:
  ret void
}

define i32 @raise_pending(ptr %object, ptr %frame, i32 %event, ptr %argument) {
  %set = load ptr, ptr @set_tracer
  call void %set(ptr null, ptr null)
  %check = load ptr, ptr @check_signals
  %failed = call i32 %check()
  ret i32 %failed
}
