// Uses two members through go-redis, with its default settings.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

var (
	ctx   = context.Background()
	one   = redis.NewClient(&redis.Options{Addr: "127.0.0.1:" + os.Args[1]})
	other = redis.NewClient(&redis.Options{Addr: "127.0.0.1:" + os.Args[2]})
)

func main() {
	pipelines()
	strings()
	watches()
	scans()
	fmt.Println("passed")
}

func expect[T comparable](command interface{ Result() (T, error) }, want T) {
	if got, err := command.Result(); err != nil || got != want {
		log.Panicf("%v: want %v", command, want)
	}
}

func expectError(got, want error) {
	if !errors.Is(got, want) {
		log.Panicf("got the error %v, want %v", got, want)
	}
}

func pipelines() {
	for _, pipe := range []redis.Pipeliner{one.TxPipeline(), other.Pipeline()} {
		set, incr, get := pipe.Set(ctx, "a", 1, 0), pipe.Incr(ctx, "a"), pipe.GetDel(ctx, "a")
		_, err := pipe.Exec(ctx)
		expectError(err, nil)
		expect(set, "OK")
		expect(incr, 2)
		expect(get, "2")
	}
	pipe := one.TxPipeline()
	pipe.Set(ctx, "a", 1, 0)
	pipe.Do(ctx, "GET")
	if _, err := pipe.Exec(ctx); !redis.IsExecAbortError(err) {
		log.Panicf("got the error %v, want EXECABORT", err)
	}
	expectError(other.Get(ctx, "a").Err(), redis.Nil)
}

func strings() {
	expect(one.SetNX(ctx, "s", "ohmytext", time.Minute), true)
	expect(other.SetNX(ctx, "s", "x", 0), false)
	expect(other.ExpireGT(ctx, "s", time.Hour), true)
	expect(one.GetEx(ctx, "s", 0), "ohmytext")
	expect(other.TTL(ctx, "s"), -1)
	expect(one.IncrByFloat(ctx, "f", 0.1), 0.1)
	expect(other.IncrByFloat(ctx, "f", 0.2), 0.3)
	if info := one.InfoMap(ctx); info.Item("Persistence", "loading") != "0" {
		log.Panic(info)
	}
}

// increment adds one to n, unless n changes meanwhile.
func increment(client *redis.Client, meanwhile func()) error {
	return client.Watch(ctx, func(tx *redis.Tx) error {
		value, err := tx.Get(ctx, "n").Int()
		if err != nil {
			return err
		}
		meanwhile()
		_, err = tx.TxPipelined(ctx, func(pipe redis.Pipeliner) error {
			return pipe.Set(ctx, "n", value+1, 0).Err()
		})
		return err
	}, "n")
}

func watches() {
	reset := func() { expect(other.Set(ctx, "n", 0, 0), "OK") }
	reset()
	expectError(increment(one, reset), redis.TxFailedErr)

	var workers sync.WaitGroup
	for _, client := range []*redis.Client{one, other, one, other} {
		workers.Go(func() {
			for added := 0; added < 10; {
				if err := increment(client, func() {}); err == nil {
					added++
				} else {
					expectError(err, redis.TxFailedErr)
				}
			}
		})
	}
	workers.Wait()
	expect(one.Get(ctx, "n"), "40")
}

func scans() {
	var keys, found []string
	for number := range 100 {
		keys = append(keys, fmt.Sprintf("key:%02d", number))
		expect(one.Set(ctx, keys[number], 1, 0), "OK")
	}
	scan := other.Scan(ctx, 0, "key:*", 0).Iterator()
	for scan.Next(ctx) {
		found = append(found, scan.Val())
	}
	expectError(scan.Err(), nil)
	if slices.Sort(found); !slices.Equal(found, keys) {
		log.Panicf("the scan found %v", found)
	}
	expect(one.FlushDB(ctx), "OK")
	expect(other.DBSize(ctx), 0)
	expect(one.FlushAllAsync(ctx), "OK")
}
