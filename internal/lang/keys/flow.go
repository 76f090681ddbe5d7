package keys

// FlowFile is the top level of a flow file.
var FlowFile = &Block{
	Noun:   "a flow file",
	Blocks: []*Block{Variable, Locals, Probe, Formula, Compose, Output},
}

// Variable is an input of a flow.
var Variable = &Block{
	Name: "variable", Label: "NAME", Noun: "a variable",
	Help: "An input of the flow, which `--var` sets and `var.NAME` reads",
	Keys: []Key{
		{Name: "default", Type: Any,
			Help: "The value without `--var NAME=VALUE`. A run needs one or the other; `validate` and `flow plan` do not"},
		{Name: "type", Type: Schema, Otherwise: "the default's, else `string`",
			Help: "A [type](#types)"},
		{Name: "description", Type: String,
			Help: "For the file's readers"},
		{Name: "sensitive", Type: Bool, Default: "false",
			Help: "[Masks](flows.md#secrets) the value wherever a run is shown"},
	},
}

// Locals has whatever keys the file gives it.
var Locals = &Block{
	Name: "locals", Noun: "locals",
	Help: "Names expressions, as `NAME = VALUE`, which `local.NAME` reads",
}

// Output is a result of a flow.
var Output = &Block{
	Name: "output", Label: "NAME", Noun: "an output",
	Help: "A result of the flow, for `flow show`, the run's handle and a parent flow",
	Keys: []Key{
		{Name: "value", Type: Any, Required: true,
			Help: "Any expression, of up to 1 MiB as JSON"},
		{Name: "description", Type: String,
			Help: "For the file's readers"},
	},
}

// Compose orders a formula from outside it.
var Compose = &Block{
	Name: "compose", Label: "FORMULA", Noun: "a compose block",
	Help:   "Holds a formula's place in the order, apart from its steps",
	Blocks: []*Block{Gate, After},
	Keys: []Key{
		{Name: "depends_on", Type: References,
			Help: "Formulas that must succeed first: `[formula.a]`"},
		{Name: "parallel", Type: Bool, Default: "true",
			Help: "With `false` the formula runs alone"},
	},
}

// Probe is something to wait on.
var Probe = &Block{
	Name: "probe", Label: "NAME", Noun: "a probe",
	Help: "Reads one JSON object for the waits on it",
	Keys: []Key{
		{Name: "command", Type: Command,
			Help: "Prints the object. Exit 44 means that the thing does not exist"},
		{Name: "http", Type: String,
			Help: "Instead of `command`: a URL to GET, where 404 means that the thing does not exist"},
		{Name: "file", Type: Path,
			Help: "Instead of `command`: a file, from the flow's folder"},
		{Name: "env", Type: Object,
			Help: "With `command`: `{ NAME = value }`, added to the run's environment"},
		{Name: "cwd", Type: Path, Otherwise: "the flow's folder",
			Help: "With `command`: the working directory"},
		{Name: "schema", Type: Schema, Required: true,
			Help: "The object's attributes: `{ name = TYPE, ... }`"},
		{Name: "interval", Type: Duration, Default: `"5s"`,
			Help: "The default `interval` of its waits"},
		{Name: "timeout", Type: Duration, Default: `"5min"`,
			Help: "The default `timeout` of its waits"},
	},
}

// Formula is a group of steps.
var Formula = &Block{
	Name: "formula", Label: "NAME", Noun: "a formula",
	Help:   "A group of steps, which run in parallel where no path joins them",
	Blocks: []*Block{Task, Wait, Gate, After},
	Keys: []Key{
		{Name: "depends_on", Type: References,
			Help: "Formulas that must succeed first: `[formula.a]`"},
		{Name: "parallel", Type: Bool, Default: "true",
			Help: "With `false` it starts when no other task or gate runs, and no other formula's step starts while one of its own is running or waiting. Waits and callbacks that began earlier go on beside it"},
		{Name: "for_each", Type: Any,
			Help: "A list or object: makes an [instance](#instances) of the formula for each item"},
		{Name: "in_order", Type: Bool, Default: "false",
			Help: "With `for_each`: each instance needs the one before"},
	},
}

// After is an edge between formulas.
var After = &Block{
	Name: "after", Label: "FORMULA", Noun: "an after block",
	Help: "Starts this formula once another has ended, if that one meets the condition",
	Keys: []Key{
		{Name: "condition", Type: Enum, Values: []string{"succeeded", "failed", "always"}, Default: `"succeeded"`,
			Help: "How the other formula must have ended"},
		{Name: "on_cancel", Type: Bool, Default: "false",
			Help: "This formula is spared by `flow cancel`, and also runs if the other was cancelled"},
		{Name: "undoes", Type: Bool, Default: "false",
			Help: "This formula takes back what the other did, so once it has run, `flow retry` runs the other again whole"},
	},
}

// Task is a step that does something.
var Task = &Block{
	Name: "task", Label: "NAME", Noun: "a task",
	Help: "A step that runs a command or a flow, brings up an ID or hands work to a worker",
	Keys: []Key{
		{Name: "command", Type: Command,
			Help: "A list, which no shell reads, or a string for `/bin/sh -c`"},
		{Name: "ensure", Type: String,
			Help: "Instead of `command`: an ID to bring up"},
		{Name: "restart", Type: String,
			Help: "Instead of `command`: an ID to stop and bring up again"},
		{Name: "flow", Type: Path,
			Help: "Instead of `command`: the file or folder of a [child flow](#child-flows), written out"},
		{Name: "vars", Type: Object,
			Help: "With `flow`: `{ NAME = value }`, the child's variables"},
		{Name: "dispatch", Type: String,
			Help: "Instead of `command`, with `async`: the URL of a [worker](callbacks.md#dispatching-to-a-worker) to POST the work to"},
		{Name: "input", Type: Any,
			Help: "With `dispatch`: what the worker is sent, as JSON"},
		{Name: "stdin", Type: String,
			Help: "With `command`: its input, which may be larger than the 128 KiB of an argument"},
		{Name: "when", Type: Bool, Default: "true",
			Help: "If it is false the task is skipped, but not what follows it"},
		{Name: "for_each", Type: Any,
			Help: "A list or object: makes an [instance](#instances) of the task for each item"},
		{Name: "in_order", Type: Bool, Default: "false",
			Help: "With `for_each`: each instance needs the one before"},
		{Name: "env", Type: Object,
			Help: "`{ NAME = value }`, added to the run's environment"},
		{Name: "cwd", Type: Path, Otherwise: "the flow's folder",
			Help: "The working directory; a relative one starts from the flow's folder"},
		{Name: "depends_on", Type: References,
			Help: "Steps that must succeed first: `[task.a, wait.b, formula.f.task.c]`"},
		{Name: "timeout", Type: Duration,
			Help: "How long one attempt may take"},
		{Name: "retries", Type: Integer, Max: 1000, Default: "0",
			Help: "Further attempts after a failure, up to 1,000"},
		{Name: "leftovers", Type: Enum, Values: []string{"wait", "stop"}, Default: `"wait"`,
			Help: "With `command`: what to do about [processes that outlive it](flows.md#leftovers)"},
		{Name: "sensitive", Type: Bool, Otherwise: "`true` if it uses a sensitive step's value",
			Help: "[Masks](flows.md#secrets) its results and output, and whatever is made from them"},
		{Name: "async", Type: Bool, Default: "false",
			Help: "The task only hands the work on, and the result comes by [callback](callbacks.md)"},
		{Name: "expires", Type: Duration, Default: `"7d"`,
			Help: "With `async`: how long the callback may take"},
	},
}

// Gate is a step that the rest of its formula waits for.
var Gate = &Block{
	Name: "health_gate", Noun: "a health_gate",
	Help: "Repeats a command until it exits 0, before every other step of its formula",
	Keys: []Key{
		{Name: "command", Type: Command, Required: true,
			Help: "A list, which no shell reads, or a string for `/bin/sh -c`"},
		{Name: "env", Type: Object,
			Help: "`{ NAME = value }`, added to the run's environment"},
		{Name: "cwd", Type: Path, Otherwise: "the flow's folder",
			Help: "The working directory; a relative one starts from the flow's folder"},
		{Name: "expect", Type: String,
			Help: "The output, trimmed, must also equal this"},
		{Name: "interval", Type: Duration, Default: `"5s"`,
			Help: "The time between tries"},
		{Name: "timeout", Type: Duration, Default: `"5min"`,
			Help: "How long all the tries may take"},
	},
}

// Wait is a step that watches something.
var Wait = &Block{
	Name: "wait", Label: "NAME", Noun: "a wait",
	Help: "A step that reads its target until a predicate holds",
	Keys: []Key{
		{Name: "target", Type: Reference, Required: true,
			Help: "What to read: `probe.NAME`, `service[\"ID\"]` or `wait.NAME`"},
		{Name: "until", Type: Predicate, Required: true,
			Help: "The predicate that makes the wait succeed"},
		{Name: "fail_when", Type: Predicate,
			Help: "A predicate that makes the wait fail at once"},
		{Name: "interval", Type: Duration, Otherwise: "the probe's, else `\"5s\"`",
			Help: "The time between reads"},
		{Name: "timeout", Type: Duration, Otherwise: "the probe's, else `\"5min\"`",
			Help: "How long the wait may take"},
		{Name: "depends_on", Type: References,
			Help: "Steps that must succeed first: `[task.a, wait.b, formula.f.task.c]`"},
	},
}
