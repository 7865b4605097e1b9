package probe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/units"
)

// Flow is what a host wants to send.
type Flow struct {
	// To is the reflector at its receiver.
	To   netip.AddrPort
	Rate units.Rate
	// Packet is an IP size.
	Packet units.Size
	DSCP   uint8
}

// Run probes for a flow. A refusal is a Result and not an error.
func Run(ctx context.Context, c Config, f Flow) (Result, error) {
	if err := cmp.Or(c.Validate(),
		setting.Between("rate", f.Rate, 100, units.Gbit),
		setting.Between("packet", f.Packet, stream.Headers(f.To.Addr())+HeaderSize, stream.MaxPacket),
		setting.DSCP(&f.DSCP),
	); err != nil {
		return Result{}, err
	}
	socket, err := stream.Dial(netip.AddrPort{}, f.To, f.DSCP, ecn.ECT0)
	if err != nil {
		return Result{}, err
	}
	defer socket.Close()
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	p := NewProber(clock.Now(), c, f.Rate, f.Packet, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())))
	for buffer := make([]byte, HeaderSize); ; {
		if payload, send := p.Advance(clock.Now(), buffer[:0]); send {
			err = socket.SendPayload(payload, f.Packet)
		}
		if result, done := p.Result(); done || err != nil {
			return result, cmp.Or(ctx.Err(), err)
		}
		// A moment at least, so that echoes are read even when probes are late.
		n, readErr := socket.ReadAnswer(buffer, time.Now().Add(max(p.Deadline()-clock.Now(), 10*time.Microsecond)))
		if readErr == nil {
			p.Receive(clock.Now(), buffer[:n])
		} else if !errors.Is(readErr, os.ErrDeadlineExceeded) {
			err = readErr
		}
	}
}

// Listener is a Reflector on a UDP socket.
type Listener struct{ socket *stream.Receiver }

// Listen opens the socket. The unspecified address takes IPv4 and IPv6.
func Listen(at netip.AddrPort) (*Listener, error) {
	if !stream.ReadsECN {
		return nil, fmt.Errorf("read the ECN bits of a packet on this system: %w", errors.ErrUnsupported)
	}
	socket, err := stream.Listen(at)
	return &Listener{socket}, err
}

// Addr returns where it listens.
func (l *Listener) Addr() netip.AddrPort { return l.socket.Addr() }

// Reflect answers probes until ctx ends, and then closes the socket.
func (l *Listener) Reflect(ctx context.Context) error {
	defer l.socket.Close()
	defer context.AfterFunc(ctx, func() { _ = l.socket.Close() })()
	var reflector Reflector
	for buffer := make([]byte, HeaderSize); ; {
		d, err := l.socket.ReadDatagram()
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return err
		}
		if echo, answer := reflector.Reflect(buffer[:0], d.Src, d.Payload, d.ECN); answer {
			_ = l.socket.Answer(d, echo) // like any loss
		}
	}
}
