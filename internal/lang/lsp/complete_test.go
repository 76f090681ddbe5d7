package lsp

import (
	"slices"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

func TestCompletion(t *testing.T) {
	e := besideShared(t)
	// A list that ends in ... may have more, and a name after ! must be absent.
	for text, want := range map[string]string{
		"‸":                      "formula, probe, variable, !service, ...",
		inFormula("‸"):           "task, wait, health_gate, after, depends_on, ...",
		inFormula("wa‸"):         "wait, ...",
		inWait("‸"):              "until, fail_when, timeout, !target, !command, ...",
		inService("‸"):           "ready_timeout, user, !command, ...",
		`service "a" { co‸ }`:    "command, ...",
		inWait("# until = ‸"):    "",
		inFormula(`after "‸`):    "storage",
		inFormula(`task "‸" {}`): "",

		inService("restart = ‸"):           "always, never, on-failure",
		inService(`restart = "al‸"`):       "always, never, on-failure",
		inService("autostart = ‸"):         "false, true",
		inService(`cwd = "/srv/${‸}"`):     "id, instance, socket, ...",
		inService(`cwd = "${‸}"`):          "data_dir, ...",
		inService("dynamic_user = ‸"):      "false, true",
		inService("d‸"):                    "data_dir, dynamic_user, resume_if_exists, max_instances, ...",
		inOverride("‸"):                    "command, memory_max, autostart, !max_instances, !scope, ...",
		inOverride("") + `service "‸" {}`:  "app@, db@",
		inService(`user = ‸`):              "",
		inService(`requires = ["‸`):        "db",
		`probe "p" { schema = { a = ‸ } }`: "string, enum, optional, ...",

		inFormula("wait \"w\" {\n target = probe.‸\n}"):  "cert, odd name",
		inFormula("wait \"w\" {\n target = probe[\"‸\n"): "cert, odd name",
		inFormula("wait \"w\" {\n target = wait.‸\n}"):   "issued",
		inFormula("depends_on = [formula.‸"):             "storage",
		inTask("depends_on = [task.‸]"):                  "dns",
		inTask("depends_on = [task.dns.‸]"):              "",
		inTask(`command = [‸]`):                          "var, task, wait, formula, join, !probe, ...",
		inTask(`timeout = ‸`):                            "var, !task, ...",
		inTask(`command = ["a", var.‸`):                  "hosts, mode",
		inTask(`command = ["a ${var.m‸`):                 "hosts, mode",
		inTask(`command = ["a ${task.‸"]`):               "dns",
		inTask(`command = ["task.‸"]`):                   "",
		inTask(`command = [task.dns.‸]`):                 "stdout, exit_code, result, ...",
		inTask(`command = [wait.issued.issuer.‸]`):       "status, trusted",
		inTask(`command = [formula.storage.task.db.‸]`):  "pid, socket, ...",
		inTask("env = {\n A = <<EOT\n${var.‸}\nEOT\n}"):  "hosts, mode",

		inWait("until = ‸"):                                       "probe.cert.status, probe.cert.issuer, var, contains, ...",
		inWait("until = probe.‸"):                                 "cert",
		inWait("until = probe.cert.‸"):                            "issuer, status, uses",
		inWait("until = (true &&\n probe.cert.st‸ == 1"):          "issuer, status, uses",
		inWait("until = probe.cert.status == ‸"):                  "ISSUED, PENDING",
		inWait(`until = probe.cert.status != "‸`):                 "ISSUED, PENDING",
		inWait(`until = "P‸" == probe.cert.status`):               "ISSUED, PENDING",
		inWait(`until = probe.cert.uses[0] == ‸`):                 "mail, web",
		inWait(`until = var.mode == ‸`):                           "fast, safe",
		inWait(`until = probe.cert.issuer.trusted == ‸`):          "true, false, ...",
		inWait(`until = contains(["A", "‸"], probe.cert.status)`): "ISSUED, PENDING",
		inWait(`until = contains(probe.cert.uses, ‸)`):            "mail, web",
		inWait(`until = service[var.mode].state == ‸`):            "ready, dormant, ...",
		inWait(`until = service["db"].‸`):                         "state, pid, ...",

		// Mistakes elsewhere must not get in the way.
		inFormula("task \"a\" {\n    command = [\"open\n    cwd = (\n  task \"b\" {\n    depends_on = [task.‸"): "a, dns",
	} {
		got := labels(ask[[]completion](e, "completion", "main.hcl", e.edit("main.hcl", text)))
		names, more := strings.CutSuffix(want, ", ...")
		fits := more || strings.Join(got, ", ") == names
		for name := range strings.SplitSeq(names, ", ") {
			name, absent := strings.CutPrefix(name, "!")
			fits = fits && (!more || slices.Contains(got, name) != absent)
		}
		if !fits {
			t.Errorf("got %q, want %s in\n%s", got, want, text)
		}
	}
}

func TestWhatACompletionWrites(t *testing.T) {
	e := besideShared(t)
	for _, c := range [][3]string{
		{`until = probe.cert.status == ‸`, "ISSUED", `until = probe.cert.status == "ISSUED"`},
		{`until = probe.cert.status == "IS‸`, "ISSUED", `until = probe.cert.status == "ISSUED"`},
		{`until = probe.cert.status == "P‸END" # c`, "ISSUED", `until = probe.cert.status == "ISSUED" # c`},
		{`until = probe.cert.s‸t == 1`, "status", `until = probe.cert.status == 1`},
		{`timeout = probe.o‸`, "odd name", `timeout = probe["odd name"]`},
		{`unt‸`, "until", `until = `},
		{`unt‸ = true`, "until", `until = true`},
	} {
		offered := ask[[]completion](e, "completion", "main.hcl", e.edit("main.hcl", inWait(c[0])))
		i := slices.IndexFunc(offered, func(offer completion) bool { return offer.Label == c[1] })
		if i < 0 {
			t.Fatalf("%s has the completions %q", c[0], labels(offered))
		}
		check.Same(t, "the text", apply(t, e.texts["main.hcl"], offered[i].Edit), inWait(c[2]))
	}
}

func TestSnippets(t *testing.T) {
	e := newEditor(t)
	offered := ask[[]completion](e, "completion", "new.hcl", e.edit("new.hcl", "‸"))
	check.Mentions(t, strings.Join(labels(offered), " "), "service", "formula")

	offered = ask[[]completion](e, "completion", "new.hcl", e.edit("new.hcl", inFormula("‸")))
	wait := offered[slices.IndexFunc(offered, func(offer completion) bool { return offer.Label == "wait" })]
	check.Same(t, "the format", wait.Format, formatSnippet)
	check.Same(t, "a wait", plain(wait.Edit.NewText, ""), "wait \"NAME\" {\n  target = probe.NAME\n  until  = probe.NAME.status == \"\"\n}")

	for _, kind := range slices.Concat(keys.ServiceFile.All(), keys.FlowFile.All()) {
		_, _, err := hclfile.Parse([]hclfile.Source{{Name: kind.Name, Content: []byte(plain(snippet(kind), ""))}})
		check.NoError(t, err)
	}
}
