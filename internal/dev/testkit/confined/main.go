// Command confined runs a program with facilities denied; see package confine.
//
//	confined PROFILE PATH [ARG...]
package main

import (
	"log"
	"os"

	"github.com/holdfast/holdfast/internal/dev/confine"
)

func main() { log.Fatal(confine.Exec(os.Args[1], os.Args[2:], os.Environ())) }
