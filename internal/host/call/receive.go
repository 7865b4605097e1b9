package call

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/client"
)

const (
	// forgetAfter is the silence after which a flow is summed up.
	forgetAfter = 10 * time.Second
	maxMeters   = 10_000
)

// Receive describes a receiver.
type Receive struct {
	RSVP client.Options
	// Hold, if set, is the protocol of another program's flows, which are only reserved.
	Hold uint8
	// At may have the unspecified address, for all of this machine's.
	At netip.AddrPort
	// Reserve makes it answer senders with a request for what they announce.
	Reserve bool
	// Termination is end-to-end PCN.
	Termination pcn.Method
	Pace        pcn.Pace
	// Duration is 0 for as long as the context lasts.
	Duration time.Duration
}

// receiver prints a line for each second of each flow, and for each event.
type receiver struct {
	mu     sync.Mutex
	out    io.Writer
	start  time.Time
	meters map[netip.AddrPort]*meter

	terminator pcn.Terminator
	reserved   map[netip.AddrPort]reservedFlow // by the sender
}

type reservedFlow struct {
	pcn.Flow
	*client.Reservation
}

// Run receives until the time is up or ctx ends.
func (r Receive) Run(ctx context.Context, out io.Writer) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	state := &receiver{out: out, start: time.Now(), meters: map[netip.AddrPort]*meter{}, reserved: map[netip.AddrPort]reservedFlow{}}
	state.terminator = pcn.Terminator{Method: r.Termination, Pace: r.Pace, Rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))}
	if r.Hold == 0 {
		data, err := stream.Listen(r.At)
		if err != nil {
			return err
		}
		defer data.Close()
		go state.measure(data)
	}
	if r.Reserve {
		c, err := client.Open(r.RSVP)
		if err != nil {
			return err
		}
		defer c.Close()
		listener, err := c.Listen(rsvp.Session{Dst: r.At, Protocol: cmp.Or(r.Hold, iphdr.UDP)})
		if err != nil {
			return err
		}
		go state.answer(ctx, c, listener)
	}
	if r.Duration > 0 {
		defer time.AfterFunc(r.Duration, stop).Stop()
	}
	state.locked(func() { fmt.Fprintln(out, "listening on", r.At) })
	state.report(ctx)
	return nil
}

// answer reserves what each sender announces. A flow's goroutine gets its changes.
func (r *receiver) answer(ctx context.Context, c *client.Client, listener *client.Listener) {
	flows := map[rsvp.Flow]chan rsvp.TokenBucket{}
	for sender, err := listener.Next(ctx); err == nil; sender, err = listener.Next(ctx) {
		r.locked(func() {
			changes := flows[sender.Flow]
			if changes == nil {
				changes = make(chan rsvp.TokenBucket, 1)
				flows[sender.Flow] = changes
				go func() {
					for again := true; again; {
						r.follow(ctx, c, sender.Flow, changes)
						r.locked(func() {
							again = len(changes) > 0
							if !again {
								delete(flows, sender.Flow)
							}
						})
					}
				}()
			}
			select {
			case <-changes: // only the latest counts
			default:
			}
			changes <- sender.Tspec
		})
	}
}

// follow keeps one reservation in line with its sender until it ends.
func (r *receiver) follow(ctx context.Context, c *client.Client, flow rsvp.Flow, changes <-chan rsvp.TokenBucket) {
	tell := func(text string, err error) {
		if _, fromNetwork := errors.AsType[rsvp.ErrorSpec](err); fromNetwork {
			r.locked(func() { r.print(flow.Src, text+err.Error()) })
		}
	}
	defer r.locked(func() {
		delete(r.reserved, flow.Src)
		r.terminator.Forget(flow)
	})
	tspec := <-changes
	reservation, err := c.Reserve(ctx, flow, tspec)
	for {
		tell("refused: ", err)
		if err == nil {
			r.locked(func() {
				r.reserved[flow.Src] = reservedFlow{pcn.Flow{Flow: flow, Rate: tspec.Rate()}, reservation}
				r.print(flow.Src, "reserved "+tspec.Rate().Rounded())
			})
		}
		if reservation == nil {
			return
		}
		select {
		case tspec = <-changes:
			err = reservation.Change(ctx, tspec)
		case <-reservation.Done():
			tell("ended: ", reservation.Err())
			return
		}
	}
}

func (r *receiver) locked(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

func (r *receiver) print(src netip.AddrPort, text string) {
	fmt.Fprintf(r.out, "%5.1f s  %v  %s\n", time.Since(r.start).Seconds(), src, text)
}

func (r *receiver) measure(data *stream.Receiver) {
	for {
		p, err := data.Read()
		if err != nil {
			return // closed
		}
		r.locked(func() {
			if r.meters[p.Src] == nil && len(r.meters) < maxMeters {
				r.meters[p.Src] = newMeter(p)
			}
			if m := r.meters[p.Src]; m != nil {
				m.add(p)
			}
			if f, known := r.reserved[p.Src]; known && p.ECN == pcn.ExcessMarked && r.terminator.Method.ByMarks() {
				if _, end := r.terminator.Mark(time.Since(r.start), f.Flow, p.Size); end {
					f.Terminate(rsvp.ErrTerminated)
				}
			}
		})
	}
}

func (r *receiver) report(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for last, done := r.start, false; !done; {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			done = true
		}
		r.locked(func() {
			now := time.Now()
			for _, src := range slices.SortedFunc(maps.Keys(r.meters), netip.AddrPort.Compare) {
				m := r.meters[src]
				if done || now.Sub(m.last) > forgetAfter {
					r.print(src, m.summary()+" in all")
					delete(r.meters, src)
				} else if text := m.endPeriod(now.Sub(last)); text != "" {
					r.print(src, text)
				}
			}
			last = now
		})
	}
}
