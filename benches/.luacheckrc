-- What wrk gives a script, and what it looks for there.
std = "luajit"
read_globals = { "wrk" }
globals = { "setup", "init", "request", "response", "done", "wrong" }
