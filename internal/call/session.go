// Package call is the work behind the send and receive commands: one program's
// reservations, with measured traffic over them.
package call

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/internal/endpoint"
	"github.com/loadgate/loadgate/internal/transport"
)

// session is an endpoint that is running on a real socket.
type session struct {
	*transport.Driver
	conn     *transport.Conn
	endpoint *endpoint.Endpoint
	stop     func()
	done     chan error
}

// openSession calls fail if the socket breaks.
func openSession(fail func(error)) (*session, error) {
	conn, err := transport.Open(transport.Host)
	if err != nil {
		return nil, err
	}
	s := &session{conn: conn, endpoint: endpoint.New(conn, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())), 0), done: make(chan error, 1)}
	if s.Driver, err = transport.NewDriver(conn, s.endpoint, 0); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	go func() {
		err := s.Run(ctx)
		fail(err)
		s.done <- err
	}()
	return s, nil
}

// close sends the last messages.
func (s *session) close(farewell func(now time.Duration)) error {
	s.stop()
	err := <-s.done
	s.Do(farewell)
	return errors.Join(err, s.conn.Close())
}
