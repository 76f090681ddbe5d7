// Command holdfast runs at most one live process for each ID.
package main

import (
	"os"

	"github.com/holdfast/holdfast/internal/cli"
)

// A plain ensure may be answered before main begins: see internal/cli/express.
func main() { os.Exit(cli.Main(os.Args[1:])) }
