package duration

import (
	"strings"
	"testing"
	"time"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"500ms": 500 * time.Millisecond, "30s": 30 * time.Second, "1h30m": 90 * time.Minute, "1.5h": 90 * time.Minute,
		"75min": 75 * time.Minute, "1 minute": time.Minute, " 2 hours 5 sec ": 2*time.Hour + 5*time.Second,
		"10seconds": 10 * time.Second, "1hr": time.Hour, "30d": 720 * time.Hour, ".5s": 500 * time.Millisecond,
	} {
		if got, err := Parse(text); got != want || err != nil {
			t.Errorf("Parse(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"30": "write 30s", "1h30": "needs a unit", "": "invalid", "s": "invalid", "1.2.3s": "invalid", "-1s": "negative", "0s": "zero",
		"3 weeks": `unknown unit "weeks"`, "1e3s": `unknown unit "e"`, "999999d": "too long", "100000d100000d": "too long",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Parse(%q) gave %v, want %q", text, err, want)
		}
	}
}

func TestRough(t *testing.T) {
	for d, want := range map[time.Duration]string{
		-time.Hour: "0s", 1234567: "1ms", 61400 * time.Millisecond: "1m1s", 2 * time.Minute: "2m", 3*time.Hour + 10*time.Second: "3h", 100 * time.Hour: "4d",
	} {
		if got := Rough(d); got != want {
			t.Errorf("Rough(%v) = %q, want %q", d, got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"1h30m", "75min", "1.5 d", "2562047h47m16.854775807s", "1µs"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		d, err := Parse(text)
		if err != nil {
			return
		}
		if again, err := Parse(Format(d)); d <= 0 || again != d {
			t.Fatalf("%q is %v, which is written %q and read back as %v, %v", text, d, Format(d), again, err)
		}
		// The library truncates each fraction, where we round.
		if standard, err := time.ParseDuration(text); err == nil && (d-standard).Abs() > time.Duration(len(text)) {
			t.Fatalf("%q is %v, but %v to package time", text, d, standard)
		}
	})
}

func TestSince(t *testing.T) {
	zone := time.FixedZone("", 2*60*60)
	now := time.Date(2026, 3, 1, 0, 30, 0, 0, zone)
	for text, want := range map[string]time.Time{
		"10min ago":            now.Add(-10 * time.Minute),
		"2026-02-28 14:30":     time.Date(2026, 2, 28, 14, 30, 0, 0, zone),
		"2026-02-28T14:30:00Z": time.Date(2026, 2, 28, 14, 30, 0, 0, time.UTC),
		"00:10":                now.Add(-20 * time.Minute),
		"0:29:58":              now.Add(-2 * time.Second),
	} {
		if got, err := Since(text, now); err != nil || !got.Equal(want) {
			t.Errorf("Since(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	if got, err := Since("25:00", now); err == nil {
		t.Errorf("25:00 is read as %v", got)
	}
}
