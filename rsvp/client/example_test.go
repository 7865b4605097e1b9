package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/client"
	"github.com/loadgate/loadgate/units"
)

// These need a network, and so are only compiled. examples/reserve is a whole
// program, which the tests run.

func ExampleClient_Announce() {
	c, err := client.Open(client.Options{})
	if err != nil {
		log.Print(err)
		return
	}
	defer c.Close()

	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	flow := rsvp.Flow{Src: netip.MustParseAddrPort("198.18.0.1:4000"), Dst: netip.MustParseAddrPort("198.18.3.2:5004"), Protocol: 17}
	sender, err := c.Announce(ctx, flow, rsvp.NewTokenBucket(80*units.Kbit, 1000, 64, 1500))
	switch {
	case errors.Is(err, rsvp.ErrBandwidth):
		fmt.Println("the path is full")
	case err != nil:
		log.Print(err)
	default:
		<-sender.Done() // send meanwhile
		fmt.Println("ended:", sender.Err())
	}
}

func ExampleClient_Reserve() {
	c, err := client.Open(client.Options{})
	if err != nil {
		log.Print(err)
		return
	}
	defer c.Close()

	ctx := context.Background()
	listener, err := c.Listen(rsvp.Session{Dst: netip.MustParseAddrPort("0.0.0.0:5004"), Protocol: 17})
	for err == nil {
		var sender client.Announcement
		sender, err = listener.Next(ctx)
		if err == nil {
			_, refusal := c.Reserve(ctx, sender.Flow, sender.Tspec)
			fmt.Println(sender.Flow, refusal)
		}
	}
	log.Print(err)
}
