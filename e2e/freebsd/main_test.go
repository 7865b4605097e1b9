//go:build unix

package freebsd

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"testing"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/loadgate/loadgate/cli"
	"github.com/loadgate/loadgate/internal/host/stream"
)

// programs are what the test binary is under other names, so that it is all that a machine needs.
var programs = map[string]func(args []string) error{
	"loadgate": func([]string) error { cli.Main(); return nil },
	"udp-send": sendUDP, "udp-sink": sinkUDP, "tcp-send": sendTCP, "tcp-sink": sinkTCP,
}

var bin string

func TestMain(m *testing.M) {
	if program := programs[filepath.Base(os.Args[0])]; program != nil {
		if err := program(os.Args[1:]); err != nil {
			fmt.Println("error:", err)
		}
		return
	}
	if runtime.GOOS == "freebsd" {
		err := installPrograms()
		defer os.RemoveAll(bin)
		if err != nil {
			panic(err)
		}
	}
	m.Run()
}

func installPrograms() error {
	path, err := os.Executable()
	self, readErr := os.ReadFile(path)
	if err := errors.Join(err, readErr); err != nil {
		return err
	}
	bin, err = os.MkdirTemp("", "loadgate-bin")
	if err != nil {
		return err
	}
	first := filepath.Join(bin, "test")
	err = errors.Join(os.Chmod(bin, 0o755), os.WriteFile(first, self, 0o755))
	for name := range programs {
		err = errors.Join(err, os.Link(first, filepath.Join(bin, name)))
	}
	return err
}

// sendUDP takes the address with its port, the number of packets, their payload and their traffic class.
func sendUDP(args []string) error {
	var count, size, class int
	_, err := fmt.Sscan(args[1]+" "+args[2]+" "+args[3], &count, &size, &class)
	conn, dialErr := net.Dial("udp", args[0])
	if err := errors.Join(err, dialErr); err != nil {
		return err
	}
	if netip.MustParseAddrPort(args[0]).Addr().Is4() {
		err = ipv4.NewConn(conn).SetTOS(class)
	} else {
		err = ipv6.NewConn(conn).SetTrafficClass(class)
	}
	sent := 0
	for i := range count {
		if _, err := conn.Write(make([]byte, size)); err == nil {
			sent++
		}
		if i%16 == 15 {
			time.Sleep(time.Millisecond)
		}
	}
	fmt.Println("sent", sent)
	return err
}

// sinkUDP describes what comes to a port.
func sinkUDP(args []string) error {
	port, _ := strconv.Atoi(args[0])
	receiver, err := stream.Listen(netip.AddrPortFrom(netip.IPv6Unspecified(), uint16(port)))
	fmt.Println("listening")
	for err == nil {
		var d stream.Datagram
		d, err = receiver.ReadDatagram()
		fmt.Println(d.Src.Addr(), len(d.Payload), d.ECN)
	}
	return err
}

// sendTCP takes the address with its port, and the number of bytes.
func sendTCP(args []string) error {
	size, _ := strconv.Atoi(args[1])
	conn, err := net.Dial("tcp", args[0])
	if err != nil {
		return err
	}
	_, err = conn.Write(make([]byte, size))
	return errors.Join(err, conn.Close())
}

func sinkTCP(args []string) error {
	listener, err := net.Listen("tcp", ":"+args[0])
	fmt.Println("listening")
	for err == nil {
		var conn net.Conn
		conn, err = listener.Accept()
		if err == nil {
			size, _ := io.Copy(io.Discard, conn)
			fmt.Println("received", size)
		}
	}
	return err
}
