// Measures how many commands a second the SDK commits.

package main

import (
	"context"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	frappe "frappe.dev/sdk"
)

const (
	commandsInFlight = 512
	commandBytes     = 100
)

type counter struct{ value int }

func (c *counter) Apply(frappe.Entry) (int, error) {
	c.value++
	return c.value, nil
}

func (c *counter) Snapshot() (io.WriterTo, error) {
	return strings.NewReader(strconv.Itoa(c.value)), nil
}

func (c *counter) Restore(snapshot *frappe.Snapshot) (err error) {
	if c.value = 0; snapshot != nil {
		_, err = fmt.Fscan(snapshot, &c.value)
	}
	return err
}

func bench(argument string) error {
	seconds, err := strconv.ParseFloat(argument, 64)
	if err != nil || !(seconds > 0) {
		return fmt.Errorf("SECONDS must be a positive number, not %q", argument)
	}
	ctx := context.Background()
	replica, err := frappe.Start(ctx, &counter{}, frappe.Options{})
	if err != nil {
		return err
	}
	defer replica.Close()

	var inFlight [commandsInFlight]*frappe.Pending[int]
	command, began, finished := make([]byte, commandBytes), time.Now(), 0
	for slot := 0; time.Since(began).Seconds() < seconds; slot = (slot + 1) % commandsInFlight {
		if oldest := inFlight[slot]; oldest != nil {
			if _, err := oldest.Wait(ctx); err != nil {
				return err
			}
			finished++
		}
		if inFlight[slot], err = replica.Submit(ctx, command); err != nil {
			return err
		}
	}
	fmt.Printf("{\"commands_per_second\": %.0f}\n", float64(finished)/time.Since(began).Seconds())
	return nil
}
