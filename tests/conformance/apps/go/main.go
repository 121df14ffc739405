// The conformance app for the Go SDK. This file reads its settings, and runs it until its input ends.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	frappe "frappe.dev/sdk"
)

func main() {
	var err error
	switch arguments := os.Args[1:]; {
	case len(arguments) == 0:
		err = run()
	case len(arguments) == 2 && arguments[0] == "bench":
		err = bench(arguments[1])
	default:
		err = fmt.Errorf("usage: %s [bench SECONDS]", os.Args[0])
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run() error {
	timeout, timeoutErr := numberFromEnvironment("CONFORMANCE_TIMEOUT_MS")
	hashEvery, hashErr := numberFromEnvironment("CONFORMANCE_HASH_EVERY")
	version, versionErr := numberFromEnvironment("CONFORMANCE_VERSION")
	oldestVersion, oldestErr := numberFromEnvironment("CONFORMANCE_OLDEST_VERSION")
	migrations, migrationsErr := numbersFromEnvironment("CONFORMANCE_MIGRATIONS")
	err := errors.Join(timeoutErr, hashErr, versionErr, oldestErr, migrationsErr)
	if err != nil {
		return err
	}
	speculation := os.Getenv("CONFORMANCE_SPECULATIVE")
	a := &app{
		state:             emptyState(),
		salt:              os.Getenv("CONFORMANCE_SALT"),
		saltWord:          os.Getenv("CONFORMANCE_SALT_WORD"),
		migrations:        migrations,
		fragile:           os.Getenv("CONFORMANCE_FRAGILE") != "",
		offersCheckpoints: speculation == "checkpoint",
	}
	var m machine = a
	if path := os.Getenv("CONFORMANCE_FILE"); path != "" {
		if m, err = openDurable(a, path); err != nil {
			return err
		}
	}
	replica, err := frappe.Start(context.Background(), m, frappe.Options{
		Timeout:       time.Duration(timeout) * time.Millisecond,
		Version:       version,
		OldestVersion: oldestVersion,
		HashEvery:     hashEvery,
		Speculative:   speculation != "",
	})
	if err != nil {
		return err
	}
	defer replica.Close()

	ended := make(chan error, 1)
	go func() { ended <- newServer(a, replica, os.Stdout).serve(os.Stdin) }()
	select {
	case err := <-ended:
		return err
	case <-replica.Stopped():
		return replica.Err()
	}
}

// numbersFromEnvironment reads a list with commas between its numbers.
func numbersFromEnvironment(name string) (numbers []uint64, err error) {
	text := os.Getenv(name)
	if text == "" {
		return nil, nil
	}
	for part := range strings.SplitSeq(text, ",") {
		number, err := strconv.ParseUint(part, 10, 32)
		if err != nil {
			return nil, fmt.Errorf("%s must be whole numbers with commas between them, not %q", name, text)
		}
		numbers = append(numbers, number)
	}
	return numbers, nil
}

// numberFromEnvironment returns 0 if the variable is not set.
func numberFromEnvironment(name string) (uint64, error) {
	text := os.Getenv(name)
	number, err := strconv.ParseUint(text, 10, 32)
	if err != nil && text != "" {
		return 0, fmt.Errorf("%s must be a whole number, not %q", name, text)
	}
	return number, nil
}
