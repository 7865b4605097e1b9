// Package divert is the data path of FreeBSD: ipfw hands each packet to a divert
// socket just before it leaves, and a dummynet pipe limits the rate. Only Bind
// needs FreeBSD, so that all the rest is tested anywhere.
package divert

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"

	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/datapath"
)

// Socket is a divert socket that gets only outgoing packets.
type Socket interface {
	// Read returns a packet, and the number of the rule that diverted it.
	Read(buffer []byte) (n int, rule uint16, err error)
	// Write has a packet go on at the rule after the one given.
	Write(packet []byte, after uint16) error
	// Close ends a Read.
	Close() error
}

type path struct {
	*datapath.Forwarder
	socket Socket
	ipfw   Firewall
	ways   []way
	lost   atomic.Uint64
}

// Open installs the pipes and the rules. It owns the socket from then on.
func Open(plan datapath.Plan, socket Socket, ipfw Firewall) (datapath.Path, error) {
	p := &path{Forwarder: datapath.NewForwarder(plan, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))), socket: socket, ipfw: ipfw, ways: waysOf(plan)}
	if len(p.ways) > lastDivert-firstRule {
		return nil, errors.Join(errors.New("there are too many interfaces for the ipfw rules; list fewer"), socket.Close())
	}
	_ = ipfw(deleteRules) // a killed daemon's; it fails if there are none
	for _, command := range commands(plan, p.ways) {
		if err := ipfw(command); err != nil {
			return nil, errors.Join(fmt.Errorf("%w; the kernel needs \"kldload ipfw ipdivert dummynet\"", err), p.Close())
		}
	}
	return p, nil
}

func (p *path) Run(ctx context.Context) error {
	// While the rules are there and nobody reads, packets are dropped.
	defer context.AfterFunc(ctx, func() { _ = p.Close() })()
	buffer := make([]byte, 1<<16+40)
	for {
		n, rule, err := p.socket.Read(buffer)
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return fmt.Errorf("divert socket: %w", err)
		}
		if p.judge(buffer[:n], int(rule)-firstRule) && p.socket.Write(buffer[:n], lastDivert) != nil {
			p.lost.Add(1)
		}
	}
}

func (p *path) judge(packet []byte, way int) (forward bool) {
	if way < 0 || way >= len(p.ways) {
		return false // somebody else's rule uses our port
	}
	p.Lock()
	defer p.Unlock()
	return p.Judge(clock.Now(), packet, p.ways[way].in, p.ways[way].out) != datapath.Dropped
}

func (p *path) Relink(i int, link datapath.Link) error {
	err := p.ipfw(configurePipe(i, link))
	if err == nil {
		p.Requeue(i, link)
	}
	return err
}

func (p *path) Lost() uint64 { return p.lost.Load() }

// Repair does not look: reading ipfw's rules takes a new process each time.
func (p *path) Repair() ([]string, error) { return nil, nil }

// Close may be called twice. The pipes stay, with no rule that leads to them.
func (p *path) Close() error {
	_, _ = p.ipfw(deleteRules), p.socket.Close()
	return nil
}
