package lock_test

import (
	"fmt"
	"log"
	"os"

	"github.com/holdfast/holdfast/lock"
	"github.com/holdfast/holdfast/release"
)

// A claim outlives its holder, until a successor has seen that nothing runs under it.
func Example() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	locks, err := lock.Open(dir)
	if err != nil {
		log.Fatal(err)
	}

	first, err := locks.Acquire("job", "first", []byte(`{"pid":42}`))
	if err != nil {
		log.Fatal(err)
	}
	first.Abandon() // This is what the death of its holder does.
	_, err = locks.Acquire("job", "second", nil)
	fmt.Println(err)

	// The terms tell a successor what to look for.
	inherited, err := locks.Inherit("job", "second")
	if err != nil {
		log.Fatal(err)
	}
	terms, err := locks.Terms("job")
	fmt.Println(string(terms), err)

	// Once it has seen that process gone, the reducer permits the release.
	_, permit, _ := release.Reduce(release.UntilExit, release.Begin("second"), release.Exited)
	fmt.Println(inherited.Release(permit))
	// Output:
	// an earlier claim was never released
	// {"pid":42} <nil>
	// <nil>
}
