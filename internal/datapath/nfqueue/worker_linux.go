package nfqueue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/datapath"
)

// maxWorkers is more than the one lock that they take for each batch could keep busy.
const maxWorkers = 16

// worker serves one of the kernel's queues. The kernel chooses by a packet's addresses, so a flow keeps its order.
type worker struct {
	*path
	socket   *socket
	verdicts verdicts
	failure  error // of a write of verdicts on held packets
	nextID   uint32
}

// bindWorkers binds a queue for each CPU. A scheme that holds packets sends them all itself, and so has only one.
func (p *path) bindWorkers() error {
	count := min(runtime.GOMAXPROCS(0), maxWorkers)
	if p.Holds() {
		count = 1
	}
	for i := range uint16(count) {
		socket, err := bind(firstQueue + i)
		if err != nil {
			return err
		}
		p.workers = append(p.workers, &worker{path: p, socket: socket, verdicts: verdicts{queue: firstQueue + i, singly: p.Holds()}})
	}
	return nil
}

func (w *worker) run(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { _ = w.socket.file.SetReadDeadline(time.Now()) })()
	for {
		err := w.step()
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return fmt.Errorf("netfilter queue: %w", err)
		}
	}
}

// step handles one batch.
func (w *worker) step() error {
	n, err := w.socket.read()
	if w.Holds() && errors.Is(err, os.ErrDeadlineExceeded) {
		err = nil
	}
	w.judging.RLock()
	for i := 0; i < n && err == nil; {
		i = w.judge(i, n)
		err = w.flush()
	}
	w.judging.RUnlock()
	if w.Holds() && err == nil {
		err = w.release()
	}
	return err
}

// release sends the held packets that are due, and has the next read end in time for the rest.
func (w *worker) release() error {
	w.Lock()
	now := clock.Now()
	next := w.Release(now)
	w.Unlock()
	return errors.Join(w.failure, w.flush(), w.socket.file.SetReadDeadline(time.Now().Add(min(next-now, correctEvery))))
}

// judge treats the batch from message i on, and returns where it stopped.
func (w *worker) judge(i, n int) int {
	w.Lock()
	defer w.Unlock()
	now := clock.Now()
	for ; i < n && len(w.verdicts.buffer) < flushAbove; i++ {
		// Anything else is an error about a packet that has gone meanwhile, as
		// when its interface goes down.
		packet, ok := parsePacket(w.socket.batch.Data(i))
		if !ok {
			continue
		}
		if w.nextID != 0 {
			w.lost.Add(uint64(packet.id - w.nextID))
		}
		w.nextID = packet.id + 1
		w.treat(now, packet)
	}
	return i
}

func (w *worker) treat(now time.Duration, packet packet) {
	if w.resender != nil && packet.in == datapath.Local && packet.mark == resent {
		w.verdicts.add(packet, datapath.Unchanged)
		return
	}
	if slices.Contains(w.ports, packet.port) {
		packet.out = packet.port
	}
	verdict, leaves := w.Schedule(now, packet.data, packet.in, packet.out)
	if leaves == datapath.Undecided {
		w.hold(now, packet, verdict)
	} else {
		w.answer(packet, verdict)
	}
}

// hold leaves a packet in the kernel's queue until its link's scheme is done with it.
func (w *worker) hold(now time.Duration, packet packet, verdict datapath.Verdict) {
	w.Hold(now, packet.data, packet.out, verdict, func(data []byte, verdict datapath.Verdict) {
		packet.data = data
		w.answer(packet, verdict)
		if len(w.verdicts.buffer) >= flushAbove {
			w.failure = cmp.Or(w.failure, w.flush())
		}
	})
}

func (w *worker) answer(packet packet, verdict datapath.Verdict) {
	switch {
	case packet.cutOff && verdict == datapath.Rewritten:
		verdict = datapath.Dropped // it would leave without its end
	case w.resender != nil && verdict == datapath.Filled:
		if !w.resender.send(packet) {
			w.lost.Add(1)
		}
		verdict = datapath.Dropped
	}
	w.verdicts.add(packet, verdict)
}

func (w *worker) flush() error {
	w.verdicts.endRun()
	messages := w.verdicts.buffer
	w.verdicts.buffer = messages[:0]
	if len(messages) == 0 {
		return nil
	}
	return w.socket.write(messages)
}
