"""Hypothesis strategies for numpy source text: every kind of idiom that tracing accepts.

In a rule, S is a number, V a vector as long as the state, C a truth value, M a vector of them, K a
constant, P a positive constant, and I an index.
"""

import re

from hypothesis import strategies as st


def _rules(text):
    return [rule.strip() for rule in text.strip().replace("\n", ";").split(";")]


SMOOTH = {
    "S": _rules("""
        (S + S); (S - S); (S * S); (K * S); (S / P); (-S); S ** 2; S ** 3; (S / (1 + S ** 2))
        np.sin(S); np.cos(K * S); np.tanh(K * S); np.arctan(S); np.exp(-S ** 2); np.expm1(np.sin(S))
        np.sqrt(P + S ** 2); np.log1p(S ** 2); np.hypot(S, P); np.arcsinh(S); np.sinh(np.cos(S))
        np.cosh(np.sin(S)); special.erf(S); special.expit(K * S); np.logaddexp(K * S, S); np.exp2(np.sin(S))
        np.log2(2 + np.sin(S)); np.log10(P + S ** 2); np.deg2rad(S); np.degrees(S / 50); np.square(S)
        np.reciprocal(2 + np.cos(S)); P ** np.sin(S); np.float_power(2 + np.sin(S), K / 1e3)
        np.polyval([K, K, K], S); np.cos(np.arctan2(S, 2 + np.sin(S))); np.float32(0.5) * S
        V[I]; V.sum(); np.sum(V, initial=K); np.sum(V, where=MASK); np.sum(V, keepdims=True)[0]
        np.prod(V, initial=K); np.prod(V, where=MASK); V.mean(); np.mean(V, where=MASK); sum(V)
        np.var(V, ddof=1); np.average(V, weights=WEIGHTS); (V @ V); np.dot(V, WEIGHTS); V.dot(V)
        np.einsum("i,ij,j", V, A, V); np.trace(np.outer(V, V)); np.outer(V, V).sum(axis=(0, 1))
        np.linalg.det(A + np.diag(V)); np.trapezoid(V, dx=P); np.add.reduce(V, initial=K)
        np.sum(V, dtype=float); np.sum([S, S]); np.vecdot(V, V); np.subtract.reduce(V)
        (0 * S); (S * (K - K)); (x[I] - x[I]); S ** 0; (1e-300 * S); (np.sin(x[I]) ** 2 + np.cos(x[I]) ** 2)
        (1 / (1 + ((S - K) / 0.05) ** 24)); np.exp(-((S - K) / 0.01) ** 2)
    """),
    "V": _rules("""
        (V + V); (V * V); (S * V); (V - K); np.sin(V); np.tanh(V); V ** 2; (A @ V); (V @ A); A.dot(V)
        V[::-1]; np.roll(V, 1); np.cumsum(V); np.cumprod(np.cos(V)); np.diff(V, prepend=K)
        np.hstack([S, V[1:]]); np.append(V[1:], K); np.r_[V[1:], S]; np.pad(V[1:], (1, 0))
        np.full_like(x, S); (np.zeros_like(x) + S); np.ones_like(x); put(V, I, S); np.take(V, ORDER)
        np.linalg.solve(A + np.diag(V ** 2), V); np.outer(V, V).sum(axis=0, initial=K); V.astype(float)
        np.add(V, S, out=x.copy(), where=MASK); np.multiply.outer(V, V)[I]; np.add.accumulate(V)
        np.dot(A, V, out=x.copy()); np.nan_to_num(V); V.astype(float, copy=False)
    """),
}
CORNERS = {
    "S": _rules("""
        abs(S); np.abs(S - K); np.minimum(S, S); np.maximum(S, S); np.maximum(S, 0); np.fmin(S, K)
        np.minimum(x[0], x[1]); -np.maximum(S, S); -abs(S); np.clip(S, -P, P); np.clip(S, None, K)
        np.clip(S, 0, np.inf); np.max(V); V.min(); np.max(V, initial=K); np.min(V, initial=K)
        np.max(V, where=MASK, initial=K); np.min(V[1:], initial=S); np.ptp(V); np.std(V); np.fabs(S)
        np.linalg.norm(V); -np.linalg.norm(V - K); np.linalg.norm(V, 1); np.linalg.norm(V, np.inf)
        np.linalg.norm(V, -np.inf, keepdims=True)[0]; np.hypot(S, S); np.sqrt(S ** 2); np.tanh(np.min(V))
        np.arcsin(np.sin(S)); np.maximum(S, 0) ** 1.5; np.maximum(S, 0) ** 2; np.sqrt(abs(S))
    """),
    "V": _rules("""
        np.abs(V); np.maximum(V, K); np.minimum(V, V); np.clip(V, -P, P); V.clip(min=K)
        np.maximum.accumulate(V); np.outer(V, V).max(axis=1, initial=K)
    """),
}
# These jump, or cease to be defined, with no comparison in sight.
HIDDEN_JUMPS = {
    "S": _rules("""
        np.arctan2(S, S); np.cos(np.arctan2(0.0, S)); np.sin(np.arctan2(S, 0.0)); np.arctan2(0 * S, S)
        np.cos(np.arctan2(S, S)); np.where(np.maximum(S, 0), K, 0); np.where(np.minimum(S, 0), S, K)
        np.where(S, S, K); (K / S); np.arctan(1 / S); (x[I] / abs(x[I])); np.tan(S); np.tanh(S / S)
        S ** -1; np.log(S); np.sqrt(S); np.sqrt(S) ** 2; S ** 0.3; np.arccos(S); np.arctanh(S)
        np.arccosh(S); abs(S) ** S; (np.log(2 * x[I]) - np.log(x[I])); np.fmax(np.sqrt(S), K)
    """),
    "V": _rules("np.sinc(V); (V / np.linalg.norm(V)); np.where(np.maximum(V, 0), K, V)"),
}
JUMPS = {
    "S": _rules("""
        np.where(C, S, S); np.where(C, K, 0); np.sign(S); np.floor(S); np.ceil(K * S); (S % P); (S // P)
        (C * S); (1.0 * C); (1.0 * (C + C)); (1 - C); (2 * C + C); 1.0 * sum([C, C]); 1.0 * np.sum([C, C])
        1.0 * M.sum(); np.mean(M); np.var(M); (M @ V); np.sum(V, where=M); np.max(V, where=M, initial=K)
        1.0 * np.sum(V, dtype=int); C.astype(float); 1.0 * np.trace(np.outer(M, M)); np.trapezoid(M)
        1.0 * ~np.where(C, 1, 0); 1.0 * np.reciprocal(np.where(C, 2, 1)); (np.hstack([C, K])[0] + C)
        1.0 * (np.array([C, C]) + np.array([C, C]))[0]; np.linalg.norm(M); C.astype(x.dtype); 1.0 * sum(v > 0 for v in V.tolist())
        np.nan_to_num(np.sqrt(S)) ** 2; np.add(C, C, dtype=float)
    """),
    "V": _rules("""
        np.where(M, V, K); np.sign(V); (M * V); (1.0 * (M + M)); M.astype(float); 1.0 * V.astype(int)
        1.0 * np.cumsum(M); (A @ M); (put(V, I, C) + M); np.divide(1, V, out=np.zeros_like(x), where=M)
    """),
    "C": _rules("""
        (S > K); (S <= S); (S >= 0); (x[I] < K); (S != K); (np.sign(S) == 1); (C & C); (C | C); (~C)
        (C + C); (C * C); np.logical_and(S, C); np.logical_not(C); np.any(M); M.all(); M[I]; (M @ M)
        np.maximum(C, C); np.where(C, True, C); np.dot(M, M); np.sum(M, dtype=bool)
    """),
    "M": _rules("(V > K); (V <= V); (M + M); (M | M); (~M); (M * C); put(M, I, S); V.astype(bool)"),
}
LEAVES = {
    "S": ["x[I]", "x[I]", "(x[I] - K)", "(x[0] - x[1])"],
    "V": ["x"],
    "C": ["(x[I] > K)", "(x[I] < K)"],
    "M": ["(x > K)"],
}
_POSITIVE = [1.0, 0.5, 2.0, 0.3, 0.05, 1.7, 3.0, 1e-3, 20.0]
_CONSTANTS = [*_POSITIVE, *(-each for each in _POSITIVE), 0.0, 1e3]
_SYMBOL = re.compile(r"\b(S|V|C|M|K|P|I|MASK|WEIGHTS|ORDER)\b")


@st.composite
def expressions(draw, size, families, depth, symbol="S"):
    """Source text in `x`, whose rules come from these families."""

    def expand(symbol, depth):
        match symbol:
            case "K" | "P":
                return f"({draw(st.sampled_from(_CONSTANTS if symbol == 'K' else _POSITIVE))})"
            case "I":
                return str(draw(st.integers(0, size - 1)))
            case "MASK":
                return str([True, False, True][:size])
            case "WEIGHTS" | "ORDER":
                return str([1, 0, 2][:size] if symbol == "ORDER" else [0.5, 2, -1][:size])
        rules = LEAVES[symbol]
        if depth > 0:
            rules = draw(st.sampled_from([each[symbol] for each in families if symbol in each]))
        rule = draw(st.sampled_from(rules))
        below = lambda found: expand(found[0], draw(st.integers(0, max(depth - 1, 0))))  # noqa: E731
        return f"({_SYMBOL.sub(below, rule)})"

    return expand(symbol, depth)
