// Reserve shows package client at both ends of a flow. Start the receiver first:
//
//	go run ./examples/reserve 198.18.3.2:5004
//	go run ./examples/reserve 198.18.3.2:5004 198.18.0.1:4000
//
// The sender reserves 80 kbit/s, asks for twice that, and then leaves.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/netip"
	"os"
	"time"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/client"
	"github.com/loadgate/loadgate/units"
)

const udp = 17

func main() {
	if err := run(os.Args[1:]); err != nil {
		log.Fatal(err)
	}
}

func run(args []string) (err error) {
	ends := make([]netip.AddrPort, len(args))
	for i, arg := range args {
		ends[i], err = netip.ParseAddrPort(arg)
		if err != nil {
			return err
		}
	}
	c, err := client.Open(client.Options{})
	if err != nil {
		return err
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	switch len(ends) {
	case 1:
		return receive(ctx, c, rsvp.Session{Dst: ends[0], Protocol: udp})
	case 2:
		return send(ctx, c, rsvp.Flow{Dst: ends[0], Src: ends[1], Protocol: udp})
	}
	return errors.New("usage: reserve RECEIVER:PORT [SENDER:PORT]")
}

func send(ctx context.Context, c *client.Client, flow rsvp.Flow) error {
	tspec := func(rate units.Rate) rsvp.TokenBucket { return rsvp.NewTokenBucket(rate, 2000, 64, 1500) }
	sender, err := c.Announce(ctx, flow, tspec(80*units.Kbit))
	if err != nil {
		return err
	}
	defer sender.Close()
	fmt.Println("reserved", sender.Reserved().Rate())
	if err := sender.Change(ctx, tspec(160*units.Kbit)); err != nil {
		fmt.Println("refused:", err)
	}
	fmt.Println("reserved", sender.Reserved().Rate())
	return nil
}

func receive(ctx context.Context, c *client.Client, session rsvp.Session) error {
	listener, err := c.Listen(session)
	if err != nil {
		return err
	}
	fmt.Println("listening")
	first, err := listener.Next(ctx)
	if err != nil {
		return err
	}
	reservation, err := c.Reserve(ctx, first.Flow, first.Tspec)
	if err != nil {
		return err
	}
	// Follow the sender's changes for as long as the reservation lasts.
	go func() {
		for change, err := listener.Next(ctx); err == nil; change, err = listener.Next(ctx) {
			if change.Flow == first.Flow {
				_ = reservation.Change(ctx, change.Tspec) // the sender hears of a refusal
			}
		}
	}()
	<-reservation.Done()
	fmt.Println("ended:", reservation.Err())
	return nil
}
