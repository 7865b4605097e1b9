// Package call is the work behind the send and receive commands: one program's
// reservations, with measured traffic over them.
package call

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/client"
	"github.com/loadgate/loadgate/units"
)

// Send describes a flow at a constant rate.
type Send struct {
	RSVP client.Options
	// From may leave its address or its port to be chosen.
	From, To netip.AddrPort
	// Hold, if set, is the protocol of another program's flow, which is only reserved.
	Hold uint8
	Rate units.Rate
	// Reserve and Burst are the token bucket; a Reserve of 0 asks for nothing.
	Reserve       units.Rate
	Burst, Packet units.Size
	DSCP          uint8
	ECN           ecn.Codepoint
	// Duration is 0 for as long as the context lasts.
	Duration, Timeout time.Duration
	// Notices is told if a gateway finds the flow unprotected.
	Notices io.Writer
}

// ErrNotCarried means that the flow was refused or cut off. The reason has been printed.
var ErrNotCarried = errors.New("the flow was not carried")

// Run asks for the reservation, sends, and tears the reservation down.
func (s Send) Run(interrupted context.Context, out io.Writer) (err error) {
	flow := rsvp.Flow{Dst: s.To, Protocol: s.Hold}
	flow.Src, err = s.source()
	if err != nil {
		return err
	}
	var data *stream.Sender
	if s.Hold == 0 {
		data, err = stream.Dial(flow.Src, s.To, s.DSCP, s.ECN)
		if err != nil {
			return err
		}
		defer data.Close()
		flow = data.Flow()
	}
	ctx, end := context.WithCancelCause(interrupted)
	defer end(nil)
	if s.Reserve > 0 {
		c, err := client.Open(s.RSVP)
		if err != nil {
			return err
		}
		defer c.Close()
		sender, err := s.reserve(ctx, c, flow, out)
		if err != nil {
			return err
		}
		go func() {
			for {
				select {
				case notice := <-sender.Notices():
					fmt.Fprintln(s.Notices, notice)
				case <-sender.Done():
					end(sender.Err())
					return
				}
			}
		}()
	}
	if data == nil {
		wait(ctx, s.Duration)
	} else {
		var packets int
		var elapsed time.Duration
		packets, elapsed, err = s.pace(ctx, data)
		fmt.Fprintf(out, "sent %d packets in %.1f s\n", packets, elapsed.Seconds())
	}
	if err == nil && ctx.Err() != nil && interrupted.Err() == nil {
		fmt.Fprintln(out, "ended:", context.Cause(ctx))
		return ErrNotCarried
	}
	return err
}

// wait returns when ctx ends, or after d unless that is 0.
func wait(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(cmp.Or(d, math.MaxInt64)):
	}
}

// source fills in the address that the route to the receiver leaves from.
func (s Send) source() (netip.AddrPort, error) {
	if addr := s.From.Addr(); addr.IsValid() && !addr.IsUnspecified() {
		return s.From, nil
	}
	probe, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(s.To))
	if err != nil {
		return s.From, fmt.Errorf("find the way to %v: %w", s.To.Addr(), err)
	}
	defer probe.Close()
	local, _ := probe.LocalAddr().(*net.UDPAddr)
	return netip.AddrPortFrom(local.AddrPort().Addr().Unmap(), s.From.Port()), nil
}

func (s Send) reserve(ctx context.Context, c *client.Client, flow rsvp.Flow, out io.Writer) (*client.Sender, error) {
	asked := time.Now()
	ctx, cancel := context.WithTimeout(ctx, s.Timeout)
	defer cancel()
	sender, err := c.Announce(ctx, flow, stream.Tspec(s.Reserve, s.Burst, s.Packet))
	switch _, refused := errors.AsType[rsvp.ErrorSpec](err); {
	case err == nil:
		fmt.Fprintf(out, "admitted: %s for %v, in %.1f ms\n", sender.Reserved().Rate().Rounded(), flow, 1e3*time.Since(asked).Seconds())
		if largest := units.Size(sender.Reserved().MaxPacket); largest > 0 && largest < s.Packet {
			fmt.Fprintf(s.Notices, "notice: the path's MTU is %d bytes, so these packets go in fragments, which gateways protect and routers do not\n", largest)
		}
		return sender, nil
	case refused:
		fmt.Fprintln(out, "refused:", err)
	case errors.Is(err, context.DeadlineExceeded):
		fmt.Fprintf(out, "no answer in %v: is \"loadgate receive\" running at %v, and is there a route back?\n", s.Timeout, s.To)
		fmt.Fprintln(out, "Across a domain it also takes an egress gateway; \"loadgate doctor\" on the ingress may say more.")
		if c.OverUDP() {
			fmt.Fprintln(out, "RSVP went over UDP, so the first hop must be a gateway or a router; name it with --router, or run as root.")
		}
	default:
		return nil, err
	}
	return nil, ErrNotCarried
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
		err = sender.Send(s.Packet, time.Now())
		if err != nil {
			break
		}
		packets++
		due = s.Rate.TimeFor(units.Size(packets) * s.Packet)
	}
	return packets, clock.Now() - start, err
}
