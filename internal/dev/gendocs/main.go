// Command gendocs writes the CLI reference and the man pages from the tree of
// commands that the binary runs, and the tables of keys. It is apart from that
// binary to keep the Markdown and roff libraries out of its start-up.
package main

import (
	"flag"
	"log"
	"os"

	"github.com/holdfast/holdfast/internal/cli"
)

func main() {
	log.SetFlags(0)
	referencePath := flag.String("reference", "", "write the Markdown reference to this `file`")
	root := flag.String("keys", "", "rewrite what follows from the tables of keys, in the checkout at this `directory`")
	manDir := flag.String("man", "", "write the man pages to this `directory`")
	version := flag.String("version", "", "the `version` in the man pages' footer")
	flag.Parse()
	if *referencePath == "" && *root == "" && *manDir == "" || flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	if *referencePath != "" {
		if err := os.WriteFile(*referencePath, []byte(reference(cli.Commands())), 0o644); err != nil {
			log.Fatalf("cannot write the reference: %v", err)
		}
	}
	if *root != "" {
		if err := writeKeys(*root); err != nil {
			log.Fatalf("cannot write the keys: %v", err)
		}
	}
	if *manDir != "" {
		if err := writeManPages(cli.Commands(), *manDir, *version); err != nil {
			log.Fatalf("cannot write the man pages: %v", err)
		}
	}
}
