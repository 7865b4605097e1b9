// Package decode describes the RSVP messages in a capture, for people and for scripts.
package decode

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"time"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/capture"
	"github.com/loadgate/loadgate/internal/transport"
	"github.com/loadgate/loadgate/rsvp"
)

var be = binary.BigEndian

// Record is one packet with RSVP in it.
type Record struct {
	Frame int        `json:"frame"`
	Time  time.Time  `json:"time"`
	Src   netip.Addr `json:"src"`
	Dst   netip.Addr `json:"dst"`
	TTL   uint8      `json:"ttl"`
	ECN   string     `json:"ecn"`
	UDP   bool       `json:"udp,omitempty"`
	// Problem says what is wrong with it. With a wrong checksum it is still decoded.
	Problem string `json:"problem,omitempty"`
	Message

	// Raw is valid until the next record is read.
	Raw []byte `json:"-"`
}

// Message is what an RSVP message says.
type Message struct {
	Type    rsvp.Type `json:"type"`
	Name    string    `json:"name"`
	Flags   uint8     `json:"flags"`
	SendTTL uint8     `json:"send_ttl"`
	Objects []Object  `json:"objects"`
	Parts   []Message `json:"parts,omitempty"`
}

// Read calls each for every packet with RSVP, up to the end of the file or the error.
func Read(file io.Reader, each func(Record) error) error {
	packets, err := capture.NewReader(file)
	for err == nil {
		var p capture.Packet
		p, err = packets.Next()
		if err != nil {
			break
		}
		if record, isRSVP := recordOf(p); isRSVP {
			err = each(record)
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func recordOf(p capture.Packet) (r Record, isRSVP bool) {
	h, _ := iphdr.Parse(p.Data)
	r = Record{Frame: p.Frame, Time: p.Time.UTC(), Src: h.Src.Addr(), Dst: h.Dst.Addr(), TTL: h.TTL, ECN: h.ECN.String(), Raw: h.Payload}
	r.UDP = h.Protocol == iphdr.UDP && len(h.Payload) >= 8 && (h.Dst.Port() == transport.RouterPort || h.Dst.Port() == transport.HostPort || h.Src.Port() == transport.RouterPort)
	if r.UDP {
		r.Raw = r.Raw[8:]
	} else if h.Protocol != iphdr.RSVP {
		return r, false
	}
	m, err := rsvp.Parse(r.Raw)
	switch {
	case h.Payload == nil:
		r.Problem = "a fragment, which is not put together"
	case m == nil && len(p.Data) < int(p.Size):
		r.Problem = fmt.Sprintf("only %d of its %d bytes were captured", len(p.Data), p.Size)
	case err != nil:
		r.Problem = err.Error()
	}
	r.Objects = []Object{}
	if m != nil {
		r.Message = describe(m)
	} else if len(r.Raw) > 1 {
		r.Type, r.Name = rsvp.Type(r.Raw[1]), rsvp.Type(r.Raw[1]).String()
	}
	return r, true
}

func describe(m *rsvp.Message) Message {
	d := Message{Type: m.Type, Name: m.Type.String(), Flags: m.Flags, SendTTL: m.SendTTL, Objects: []Object{}}
	for _, o := range m.Objects {
		d.Objects = append(d.Objects, describeObject(o))
	}
	for _, part := range m.Parts {
		d.Parts = append(d.Parts, describe(part))
	}
	return d
}

// String gives a line for the packet, and one for each object.
func (r Record) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%d  %s  %v > %v  %s  ttl %d of %d, %s", r.Frame, r.Time.Format("15:04:05.000000"), r.Src, r.Dst, r.Name, r.TTL, r.SendTTL, r.ECN)
	if r.UDP {
		text.WriteString(", in UDP")
	}
	if r.Problem != "" {
		text.WriteString("\n    ! " + r.Problem)
	}
	r.write(&text, "    ")
	return text.String()
}

func (m Message) write(text *strings.Builder, indent string) {
	for _, o := range m.Objects {
		fmt.Fprintf(text, "\n%s%-17s %v", indent, o.Name, o.Fields)
	}
	for _, part := range m.Parts {
		fmt.Fprintf(text, "\n%s%s", indent, part.Name)
		part.write(text, indent+"    ")
	}
}
