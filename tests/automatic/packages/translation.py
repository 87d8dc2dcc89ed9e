from modeltranslation.translator import TranslationOptions, register

from tests.automatic.packages.models import Notice


@register(Notice)
class NoticeOptions(TranslationOptions):
    fields = ["text"]
