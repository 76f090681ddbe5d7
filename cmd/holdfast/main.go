// Command holdfast runs at most one live process for each ID.
package main

import (
	"os"

	"github.com/holdfast/holdfast/internal/cli"
	_ "github.com/holdfast/holdfast/internal/express" // may answer before main begins
)

func main() { os.Exit(cli.Main(os.Args[1:])) }
