// Command holdfast runs at most one live process for each ID.
package main

import (
	"os"

	"github.com/holdfast/holdfast/internal/cli"
)

func main() { os.Exit(cli.Main(os.Args[1:])) }
