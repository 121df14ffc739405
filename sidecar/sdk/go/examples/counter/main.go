package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"strings"

	frappe "frappe.dev/sdk"
)

type Counter struct{ value int }

func (c *Counter) Apply(frappe.Entry) (int, error) {
	c.value++
	return c.value, nil
}

func (c *Counter) Snapshot() (io.WriterTo, error) { return strings.NewReader(fmt.Sprint(c.value)), nil }

func (c *Counter) Restore(snapshot *frappe.Snapshot) (err error) {
	if c.value = 0; snapshot != nil {
		_, err = fmt.Fscan(snapshot, &c.value)
	}
	return err
}

func main() {
	ctx := context.Background()
	counter, err := frappe.Start(ctx, &Counter{}, frappe.Options{})
	check(err)
	value, err := counter.Execute(ctx, []byte("increment"))
	check(err)
	fmt.Println("my increment made it", value)
	check(counter.Read(ctx, func(c *Counter) { fmt.Println("now it is", c.value) }))
	<-counter.Stopped()
	check(counter.Err())
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
