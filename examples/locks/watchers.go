// Wakes this member's blocked acquires when their requests are settled.

package main

import (
	"slices"
	"sync"
)

// Watchers holds a channel for each client that waits here, by the id of its request.
type Watchers struct {
	mutex    sync.Mutex
	channels map[string][]chan struct{}
}

func NewWatchers() *Watchers { return &Watchers{channels: map[string][]chan struct{}{}} }

// Watch returns a channel that has a value whenever the request's outcome may have changed.
func (w *Watchers) Watch(id string) (changed <-chan struct{}, stop func()) {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	channel := make(chan struct{}, 1)
	w.channels[id] = append(w.channels[id], channel)
	return channel, func() {
		w.mutex.Lock()
		defer w.mutex.Unlock()
		w.channels[id] = slices.DeleteFunc(w.channels[id], func(c chan struct{}) bool { return c == channel })
		if len(w.channels[id]) == 0 {
			delete(w.channels, id)
		}
	}
}

func (w *Watchers) Notify(id string) {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	wake(w.channels[id])
}

func (w *Watchers) NotifyAll() {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	for _, channels := range w.channels {
		wake(channels)
	}
}

func wake(channels []chan struct{}) {
	for _, channel := range channels {
		select {
		case channel <- struct{}{}:
		default:
		}
	}
}
