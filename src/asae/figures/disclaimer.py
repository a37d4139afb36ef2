"""What the profiles that only show the pipeline say about themselves."""

_SHOWCASES = ("smoke", "demo")


def disclaimer(profile: str) -> str:
    """A paragraph of Markdown, or nothing."""
    if profile not in _SHOWCASES:
        return ""
    return (
        f"**This is not evidence.** Profile {profile} shows what the pipeline makes, from fits too short to judge.\n\n"
    )
