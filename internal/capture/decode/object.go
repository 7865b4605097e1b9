package decode

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/rsvp"
)

// Object is an object's header and its fields, which in JSON are all on one level.
type Object struct {
	rsvp.Kind
	Name   string
	Fields Fields
}

// Fields keep their order. Each Value is JSON.
type Fields []Field

// Field is a named value.
type Field struct{ Name, Value string }

func field[T any](name string, value T) Field {
	encoded, _ := json.Marshal(value) // numbers, text, addresses and lists of them cannot fail
	return Field{name, string(encoded)}
}

// float writes an infinite peak rate, which JSON has no number for, as text.
func float(name string, value float32) Field {
	if f := float64(value); math.IsInf(f, 0) || math.IsNaN(f) {
		return field(name, strconv.FormatFloat(f, 'g', -1, 32))
	}
	return field(name, value)
}

func (f Fields) String() string {
	parts := make([]string, len(f))
	for i, one := range f {
		parts[i] = one.Name + "=" + one.Value
		if !strings.ContainsAny(one.Value, ` \`) {
			parts[i] = strings.ReplaceAll(parts[i], `"`, "")
		}
	}
	return strings.Join(parts, " ")
}

// MarshalJSON implements json.Marshaler.
func (o Object) MarshalJSON() ([]byte, error) {
	b := fmt.Appendf(nil, `{"class":%d,"ctype":%d,"name":%q`, o.Class, o.CType, o.Name)
	for _, f := range o.Fields {
		b = fmt.Appendf(b, ",%q:%s", f.Name, f.Value)
	}
	return append(b, '}'), nil
}

func describeObject(object rsvp.Object) Object {
	d := Object{Kind: object.Kind(), Name: object.Kind().Class.String(), Fields: fieldsOf(object)}
	if name, known := tunnelClasses[d.Class]; known {
		d.Name = name
	}
	return d
}

func fieldsOf(object rsvp.Object) Fields {
	switch o := object.(type) {
	case rsvp.Session:
		return Fields{field("address", o.Dst.Addr()), field("port", o.Dst.Port()), field("protocol", o.Protocol), field("flags", o.Flags)}
	case rsvp.Hop:
		return Fields{field("address", o.Addr), field("lih", o.LIH)}
	case rsvp.TimeValues:
		return Fields{field("refresh_ms", o.Refresh.Milliseconds())}
	case rsvp.ErrorSpec:
		return Fields{field("node", o.Node), field("flags", o.Flags), field("code", o.Fault.Code), field("value", o.Fault.Value), field("meaning", o.Fault.Error())}
	case rsvp.Scope:
		return Fields{field("senders", o)}
	case rsvp.Style:
		return Fields{field("style", o.String()), field("options", uint32(o)&0xffffff)}
	case rsvp.FilterSpec:
		return Fields{field("address", o.Src.Addr()), field("port", o.Src.Port())}
	case rsvp.SenderTemplate:
		return fieldsOf(rsvp.FilterSpec(o))
	case rsvp.SenderTspec:
		return bucketFields(o.TokenBucket)
	case rsvp.Flowspec:
		fields := append(Fields{field("service", o.Service)}, bucketFields(o.TokenBucket)...)
		if o.Service == rsvp.Guaranteed {
			fields = append(fields, float("guaranteed_rate", o.Rspec.R), field("slack_us", o.Rspec.Slack))
		}
		return fields
	case rsvp.Adspec:
		return adspecFields(o)
	case rsvp.ResvConfirm:
		return Fields{field("receiver", o.Receiver)}
	case rsvp.MessageID:
		return Fields{field("epoch", o.Epoch), field("id", o.Number), field("ack_desired", o.AckDesired)}
	case rsvp.MessageAck:
		return Fields{field("epoch", o.Epoch), field("id", o.Number), field("negative", o.Negative)}
	case rsvp.MessageList:
		return Fields{field("epoch", o.Epoch), field("ids", o.Numbers)}
	// Numbers of 64 bits are text, since many readers of JSON would round them.
	case rsvp.Integrity:
		return Fields{field("key_id", o.KeyID), field("sequence", fmt.Sprint(o.Sequence)), field("handshake", o.Handshake), field("digest", hex.EncodeToString(o.Digest))}
	case rsvp.Challenge:
		return Fields{field("key_id", o.KeyID), field("cookie", fmt.Sprint(o.Cookie))}
	case rsvp.LoadReport:
		return Fields{
			field("enterprise", o.Enterprise), field("packets", o.Packets), field("marks", o.Marks),
			field("bytes", int64(o.Bytes)), field("interval_ns", o.Interval), field("hops", o.Hops),
		}
	case rsvp.PCNReport:
		return Fields{
			field("enterprise", o.Enterprise), float("level", o.Level), field("number", o.Number), field("not_marked", int64(o.NotMarked)),
			field("threshold_marked", int64(o.ThresholdMarked)), field("excess_marked", int64(o.ExcessMarked)), field("interval_ns", o.Interval),
		}
	case rsvp.Room:
		return Fields{field("enterprise", o.Enterprise), field("link", o.Link), field("rate_bps", int64(o.Rate)), field("depth", int64(o.Depth))}
	case rsvp.Opaque:
		if report, ok := gauge.ParseReport(o); ok {
			return readingFields(report)
		}
		if fields := tunnelFields(o); fields != nil {
			return fields
		}
		return Fields{field("body", hex.EncodeToString(o.Body))}
	}
	return nil
}

func readingFields(r gauge.Report) Fields {
	if r.Serial == 0 {
		return Fields{field("enterprise", r.Enterprise), field("takes_gauges", true)}
	}
	return Fields{
		field("enterprise", r.Enterprise), field("serial", fmt.Sprint(r.Serial)), field("links", r.Links), field("route", r.Route),
		float("unmarked", float32(r.Unmarked)), field("pace_ns", r.Pace),
		field("fullest", r.Fullest), field("rate_bps", int64(r.Rate)), field("load_bps", int64(r.Load)),
		field("spare_at", r.SpareAt), field("spare_bps", int64(r.Spare)), field("room_at", r.RoomAt), field("room_bps", int64(r.Room)),
		field("depth_at", r.DepthAt), field("depth", int64(r.Depth)),
	}
}

// bucketFields are in bytes and bytes per second, as on the wire.
func bucketFields(t rsvp.TokenBucket) Fields {
	return Fields{float("rate", t.R), float("depth", t.B), float("peak", t.P), field("min_unit", t.MinUnit), field("max_packet", t.MaxPacket)}
}

var parameterNames = map[uint8]string{
	rsvp.ParameterHops: "hops", rsvp.ParameterBandwidth: "bandwidth", rsvp.ParameterLatency: "latency_us", rsvp.ParameterMTU: "mtu",
	133: "c_total", 134: "d_total", 135: "c_sum", 136: "d_sum",
}

var servicePrefixes = map[rsvp.Service]string{rsvp.General: "", rsvp.Guaranteed: "guaranteed_", rsvp.ControlledLoad: "controlled_load_"}

func adspecFields(adspec rsvp.Adspec) (fields Fields) {
	for _, fragment := range adspec {
		prefix, known := servicePrefixes[fragment.Service]
		if !known {
			prefix = fmt.Sprintf("service_%d_", fragment.Service)
		}
		fields = append(fields, field(prefix+"break", fragment.Break))
		for _, p := range fragment.Parameters {
			switch name, known := parameterNames[p.ID]; {
			case !known || len(p.Words) != 1:
				fields = append(fields, field(fmt.Sprintf("%sparameter_%d", prefix, p.ID), p.Words))
			case p.ID == rsvp.ParameterBandwidth:
				fields = append(fields, float(prefix+name, math.Float32frombits(p.Words[0])))
			default:
				fields = append(fields, field(prefix+name, p.Words[0]))
			}
		}
	}
	return fields
}
