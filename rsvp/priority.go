package rsvp

// POLICY_DATA begins with the offset of its elements, counted from its header (RFC 2750 §3.1).
const (
	policyElements    = 8
	preemptionElement = 12<<16 | 1 // its length and P-Type
)

// Priority returns POLICY_DATA that gives a flow a defending priority (RFC 3181).
// The larger it is, the less likely the flow is to be terminated.
func Priority(defending uint16) Opaque {
	const takeHighestQoS = 1
	return Opaque{ClassPolicyData, 1, appendWords(nil, policyElements<<16, preemptionElement, takeHighestQoS<<16, uint32(defending))}
}

// PriorityIn returns the defending priority among objects, or 0.
func PriorityIn(objects []Object) uint16 {
	for _, object := range objects {
		o, _ := object.(Opaque)
		if o.Kind() != (Kind{ClassPolicyData, 1}) || len(o.Body) < 4 {
			continue
		}
		for at := int(be.Uint16(o.Body)) - 4; at >= 4 && at+12 <= len(o.Body); at += max(int(be.Uint16(o.Body[at:])), 4) {
			if be.Uint32(o.Body[at:]) == preemptionElement {
				return be.Uint16(o.Body[at+10:])
			}
		}
	}
	return 0
}
