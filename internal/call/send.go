package call

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/clock"
	"github.com/loadgate/loadgate/internal/stream"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// Send describes a flow at a constant rate.
type Send struct {
	To   netip.AddrPort
	Rate units.Rate
	// Reserve and Burst are the token bucket; a Reserve of 0 asks for nothing.
	Reserve       units.Rate
	Burst, Packet units.Size
	DSCP          uint8
	ECN           ecn.Codepoint
	// Duration is 0 for as long as the context lasts.
	Duration, Timeout time.Duration
}

// ErrNotCarried means that the flow was refused or cut off. The reason has been printed.
var ErrNotCarried = errors.New("the flow was not carried")

// caller turns the endpoint's callbacks into a channel and a context.
type caller struct {
	admitted chan struct{}
	fail     context.CancelCauseFunc
}

func (c caller) Admitted(time.Duration)               { close(c.admitted) }
func (c caller) Failed(_ time.Duration, reason error) { c.fail(reason) }

// Run asks for the reservation, sends, and tears the reservation down.
func (s Send) Run(interrupted context.Context, out io.Writer) error {
	sender, err := s.dial()
	if err != nil {
		return err
	}
	defer sender.Close()
	ctx, fail := context.WithCancelCause(interrupted)
	defer fail(nil)
	if s.Reserve > 0 {
		session, err := openSession(fail)
		if err != nil {
			return err
		}
		defer session.close(func(now time.Duration) { session.endpoint.HangUp(now, sender.Flow()) }) // a broken socket has gone to fail
		if err := s.reserve(ctx, session, sender, caller{make(chan struct{}), fail}, out); err != nil {
			return err
		}
	}
	packets, elapsed, err := s.pace(ctx, sender)
	fmt.Fprintf(out, "sent %d packets in %.1f s\n", packets, elapsed.Seconds())
	if err == nil && ctx.Err() != nil && interrupted.Err() == nil {
		fmt.Fprintln(out, "ended:", context.Cause(ctx))
		return ErrNotCarried
	}
	return err
}

// dial binds to the address that the route to the receiver leaves from.
func (s Send) dial() (*stream.Sender, error) {
	probe, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(s.To))
	if err != nil {
		return nil, fmt.Errorf("find the way to %v: %w", s.To.Addr(), err)
	}
	defer probe.Close()
	local, _ := probe.LocalAddr().(*net.UDPAddr)
	return stream.Dial(netip.AddrPortFrom(local.AddrPort().Addr().Unmap(), 0), s.To, s.DSCP, s.ECN)
}

func (s Send) reserve(ctx context.Context, session *session, sender *stream.Sender, c caller, out io.Writer) (err error) {
	asked := time.Now()
	session.Do(func(now time.Duration) {
		err = session.endpoint.Call(now, sender.Flow(), stream.Tspec(s.Reserve, s.Burst, s.Packet), c)
	})
	if err != nil {
		return err
	}
	select {
	case <-c.admitted:
		fmt.Fprintf(out, "admitted: %s for %v, in %.1f ms\n", s.Reserve.Rounded(), sender.Flow(), 1e3*time.Since(asked).Seconds())
		return nil
	case <-time.After(s.Timeout):
		fmt.Fprintf(out, "no answer in %v: is \"loadgate receive\" running at %v, and is there a route back?\n", s.Timeout, s.To)
	case <-ctx.Done():
		if _, refused := errors.AsType[rsvp.ErrorSpec](context.Cause(ctx)); !refused {
			return fmt.Errorf("no answer yet: %w", context.Cause(ctx))
		}
		fmt.Fprintln(out, "refused:", context.Cause(ctx))
	}
	return ErrNotCarried
}

func (s Send) pace(ctx context.Context, sender *stream.Sender) (packets int, elapsed time.Duration, err error) {
	timer, err := clock.NewTimer()
	if err != nil {
		return 0, 0, err
	}
	defer timer.Close()
	defer context.AfterFunc(ctx, timer.Close)()
	start := clock.Now()
	for due := time.Duration(0); ctx.Err() == nil && (s.Duration == 0 || clock.Now()-start < s.Duration); {
		if start+due > clock.Now() {
			timer.Set(start + min(due, cmp.Or(s.Duration, due)))
			timer.Wait()
			continue
		}
		if err = sender.Send(s.Packet, time.Now()); err != nil {
			break
		}
		packets++
		due = s.Rate.TimeFor(units.Size(packets) * s.Packet)
	}
	return packets, clock.Now() - start, err
}
